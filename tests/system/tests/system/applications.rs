//! Programs that lean hard on a filesystem, and check their own data.

use std::fs;
use std::path::Path;
use std::process::Command;

use strongroom_system_tests::{Run, Seeded, trial};

fn git(folder: &Path, line: &str) -> String {
    let mut git = Command::new("git");
    // Neither the user's settings nor a hook's `GIT_DIR` may reach it.
    git.env_clear().envs(std::env::var_os("PATH").map(|path| ("PATH", path))).env("GIT_CONFIG_NOSYSTEM", "1");
    git.args(["-c", "user.name=Ada", "-c", "user.email=ada@example.org"]).args(line.split_whitespace());
    git.current_dir(folder).outcome().succeeds()
}

#[test]
fn git_clones_collects_and_finds_no_damage() {
    let trial = trial!("git");
    let (origin, clone, mut random) =
        (trial.scratch("origin"), trial.vault().join("clone"), Seeded::new("git"));
    git(&origin, "init");
    for _ in 0..5 {
        for _ in 0..60 {
            fs::write(origin.join(random.below(200).to_string()), random.bytes(9000)).unwrap();
        }
        git(&origin, "add .");
        git(&origin, "commit --message more");
    }
    git(&origin, "clone --no-local . ../trial/mnt/researcher1/clone");
    fs::write(clone.join("result"), "made in the vault").unwrap();
    git(&clone, "add .");
    git(&clone, "commit --message result");
    git(&clone, "gc --prune=now");

    trial.restart();
    git(&clone, "fsck --full --strict");
    assert_eq!(git(&clone, "status --porcelain"), "");
    assert_eq!(git(&clone, "rev-parse HEAD~"), git(&origin, "rev-parse HEAD"));
}

#[test]
fn sqlite_keeps_its_databases_whole_with_either_journal() {
    const WORK: &str = "
        CREATE TABLE samples (id INTEGER PRIMARY KEY, data BLOB);
        CREATE INDEX by_data ON samples (data);
        INSERT INTO samples SELECT value, randomblob(400) FROM generate_series(1, 4000);
        BEGIN; DELETE FROM samples; ROLLBACK;
        DELETE FROM samples WHERE id % 2 = 1;
        VACUUM;
        UPDATE samples SET data = randomblob(900) WHERE id % 10 = 0;";
    let trial = trial!("sqlite3");
    let sql = |mode, statements: &str| trial.sql(&format!("mnt/researcher1/{mode}.db"), statements);
    for mode in ["delete", "wal"] {
        assert_eq!(sql(mode, &format!("PRAGMA journal_mode = {mode}; {WORK}")).trim(), mode);
    }
    trial.restart();
    for mode in ["delete", "wal"] {
        let found = sql(mode, "PRAGMA integrity_check; SELECT count(*), sum(length(data)) FROM samples");
        assert_eq!(found, "ok\n2000|1000000\n", "{mode}");
    }
}
