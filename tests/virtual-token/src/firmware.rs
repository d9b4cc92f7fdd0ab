//! Nitrokey's PIV application, on a Trussed platform in memory.

use piv_authenticator::{Authenticator, Options};
use trussed::backend::{Backend, BackendId};
use trussed::pipe::{ServiceEndpoint, TrussedChannel};
use trussed::platform::{Platform, Syscall};
use trussed::serde_extensions::{ExtensionDispatch, ExtensionId, ExtensionImpl};
use trussed::service::{Service, ServiceResources};
use trussed::types::{Context, CoreContext};
use trussed::{ClientImplementation, virt};
use trussed_auth::AuthExtension;
use trussed_auth_backend::{AuthBackend, AuthContext, FilesystemLayout};
use trussed_chunked::ChunkedExtension;
use trussed_core::Error;
use trussed_core::api::{Reply, Request, reply, request};
use trussed_core::types::Location;
use trussed_hpke::HpkeExtension;
use trussed_staging::{StagingBackend, StagingContext};
use trussed_wrap_key_to_file::WrapKeyToFileExtension;

/// The status word of success.
pub const OK: u16 = 0x9000;
const WRONG_LENGTH: u16 = 0x6700;

/// Answers a command, given its header and data, with data or with a status word other than [`OK`].
pub type Firmware<'a> = &'a mut dyn FnMut([u8; 4], &[u8]) -> Result<Vec<u8>, u16>;

/// Runs `body` with a card as it comes from the factory.
pub fn with_firmware(body: impl FnOnce(Firmware<'_>)) {
    virt::with_platform(virt::StoreConfig::ram(), |platform| {
        let backends = Backends {
            auth: AuthBackend::new(Location::Internal, FilesystemLayout::V0),
            staging: StagingBackend::new(),
        };
        let mut service = Service::with_dispatch(platform, backends);
        // The platform's own seed is a constant, with which every card would make the same keys.
        let mut seed = [0; 32];
        getrandom::fill(&mut seed).expect("the kernel supplies random bytes");
        service.set_seed_if_uninitialized(&seed);

        let channel = TrussedChannel::new();
        let (requester, responder) = channel.split().expect("the channel is new");
        let context = CoreContext::new("piv".try_into().expect("a valid name"));
        let mut endpoints =
            [ServiceEndpoint::new(responder, context, &[BackendId::Custom(()), BackendId::Core])];
        let client = ClientImplementation::<_, Backends>::new(
            requester,
            Direct(|| service.process(&mut endpoints)),
            None,
        );
        let mut piv = Authenticator::new(client, Options::default());
        body(&mut |header, data| {
            let length = u8::try_from(data.len()).map_err(|_| WRONG_LENGTH)?;
            let bytes = [&header[..], &[length], data].concat();
            let command = bytes.as_slice().try_into().map_err(|_| WRONG_LENGTH)?;
            let mut reply = heapless::Vec::<u8, 1024>::new();
            piv.respond(command, &mut reply).map(|()| reply.to_vec()).map_err(u16::from)
        });
    });
}

/// Serves each request in the caller's thread. Trussed's own runner polls, which many cards cannot afford.
struct Direct<F>(F);

impl<F: FnMut()> Syscall for Direct<F> {
    fn syscall(&mut self) {
        self.0();
    }
}

struct Backends {
    auth: AuthBackend,
    staging: StagingBackend,
}

macro_rules! extensions {
    ($($id:literal: $extension:ty => $backend:ident . $context:tt,)*) => {
        $(impl ExtensionId<$extension> for Backends {
            type Id = Id;
            const ID: Id = Id($id);
        })*

        impl ExtensionDispatch for Backends {
            type BackendId = ();
            type Context = (AuthContext, StagingContext);
            type ExtensionId = Id;

            fn core_request<P: Platform>(
                &mut self,
                (): &(),
                context: &mut Context<Self::Context>,
                request: &Request,
                resources: &mut ServiceResources<P>,
            ) -> Result<Reply, Error> {
                self.staging.request(&mut context.core, &mut context.backends.1, request, resources)
            }

            fn extension_request<P: Platform>(
                &mut self,
                (): &(),
                id: &Id,
                Context { core, backends, .. }: &mut Context<Self::Context>,
                request: &request::SerdeExtension,
                resources: &mut ServiceResources<P>,
            ) -> Result<reply::SerdeExtension, Error> {
                match id.0 {
                    $($id => ExtensionImpl::<$extension>::extension_request_serialized(
                        &mut self.$backend, core, &mut backends.$context, request, resources,
                    ),)*
                    _ => Err(Error::RequestNotAvailable),
                }
            }
        }
    };
}

extensions! {
    0: AuthExtension => auth.0,
    1: ChunkedExtension => staging.1,
    2: HpkeExtension => staging.1,
    3: WrapKeyToFileExtension => staging.1,
}

struct Id(u8);

impl From<Id> for u8 {
    fn from(id: Id) -> Self {
        id.0
    }
}

impl TryFrom<u8> for Id {
    type Error = Error;

    fn try_from(id: u8) -> Result<Self, Error> {
        Ok(Self(id))
    }
}
