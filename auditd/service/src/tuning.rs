//! Costs that no config or option can change.

use std::time::Duration;

/// The program always runs with the defaults. A test that starts many services lowers them.
#[derive(Clone, Copy)]
pub struct Tuning {
    /// The memory that Argon2id fills to hash a new password.
    pub password_memory_kib: u32,
    /// How long the follower lets records gather before it indexes them and raises their alerts.
    pub follower_pause: Duration,
}

impl Default for Tuning {
    fn default() -> Self {
        Self { password_memory_kib: 64 << 10, follower_pause: Duration::from_millis(200) }
    }
}
