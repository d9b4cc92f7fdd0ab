//! A real S3 server on loopback: MinIO, with one bucket.

use std::net::{SocketAddr, TcpListener};
use std::process::Command;

use tempfile::TempDir;

use crate::suites::tools_folder;
use crate::{Outcome, Run, Running, Signal, skip, wait_until};

/// Dropping it ends the server and removes its data.
pub struct S3Server {
    /// Where it listens.
    pub address: SocketAddr,
    running: Option<Running>,
    _data: TempDir,
}

impl S3Server {
    /// The bucket's name.
    pub const BUCKET: &str = "vaults";
    /// The id of the key that opens it.
    pub const KEY_ID: &str = "strongroom-test";
    /// That key's secret.
    pub const SECRET: &str = "only-for-this-test";

    /// If there is no MinIO, the test is [`skip`]ped.
    pub fn start() -> Option<Self> {
        let runs = |program: &_| crate::command::output(Command::new(program).arg("--version")).is_ok();
        let Some(program) = [tools_folder().join("minio/bin/minio"), "minio".into()]
            .into_iter()
            .find(runs)
            .filter(|_| runs(&"curl".into()))
        else {
            skip("it needs curl and minio, which `make test` installs where there is micromamba");
            return None;
        };
        let data = TempDir::with_prefix("strongroom-test-").expect("there is a folder for temporary files");
        let address =
            TcpListener::bind("127.0.0.1:0").and_then(|free| free.local_addr()).expect("a port is free");
        let mut minio = Command::new(program);
        minio.args(["server", "--quiet", "--address", &address.to_string()]).arg(data.path().join("drive"));
        minio.env_clear().env("HOME", data.path()).envs([
            ("MINIO_ROOT_USER", Self::KEY_ID),
            ("MINIO_ROOT_PASSWORD", Self::SECRET),
            ("MINIO_BROWSER", "off"),
            ("MINIO_UPDATE", "off"),
        ]);
        let server = Self { address, running: Some(minio.start()), _data: data };
        wait_until("MinIO to make a bucket", || server.curl("", &["--request", "PUT"]).code == Some(0));
        Some(server)
    }

    /// The names of up to 1,000 objects, in order.
    pub fn keys(&self) -> Vec<String> {
        let listing = self.curl("", &[]).succeeds();
        listing.split("<Key>").skip(1).filter_map(|rest| Some(rest.split_once('<')?.0.to_owned())).collect()
    }

    /// Replaces an object, as the bucket's owner could.
    pub fn put(&self, key: &str, text: &str) {
        self.curl(&format!("/{key}"), &["--request", "PUT", "--data-binary", text]).succeeds();
    }

    /// Deletes one.
    pub fn delete(&self, key: &str) {
        self.curl(&format!("/{key}"), &["--request", "DELETE"]).succeeds();
    }

    fn curl(&self, path: &str, options: &[&str]) -> Outcome {
        let mut curl = Command::new("curl");
        curl.args([
            "--disable",
            "--silent",
            "--fail-with-body",
            "--noproxy",
            "*",
            "--aws-sigv4",
            "aws:amz:us-east-1:s3",
        ]);
        curl.args(["--user", &format!("{}:{}", Self::KEY_ID, Self::SECRET)]);
        curl.args(["--header", "x-amz-content-sha256: UNSIGNED-PAYLOAD"]).args(options);
        curl.arg(format!("http://{}/{}{path}", self.address, Self::BUCKET)).outcome()
    }
}

impl Drop for S3Server {
    fn drop(&mut self) {
        if let Some(running) = self.running.take() {
            running.process.signal(Signal::KILL);
            drop(running.finish());
        }
    }
}
