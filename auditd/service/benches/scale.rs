//! The audit service with a year of a busy site's records. `STRONGROOM_BENCH_RECORDS` sets how many.

#![expect(clippy::unwrap_used, reason = "a benchmark fails as a test does")]

#[path = "../tests/service/fixture.rs"]
#[expect(dead_code, reason = "the tests use the rest")]
mod fixture;

use std::fs::{self, File};
use std::io::{BufReader, BufWriter, Read, Write};
use std::path::Path;
use std::time::{Duration, Instant};

use rusqlite::types::Value;
use rusqlite::{Connection, params_from_iter};
use strongroom_audit_protocol::{Action, Delivery, Event, Outcome, SealedBatch, Sender, Verdict};
use strongroom_common::{AccountName, RandomId, Timestamp, VaultId};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::fixture::{Fixture, auditd, name};

const SENDERS: u64 = 8;
const USERS: u64 = 200;
const MAX_BATCH: u64 = 1000;
const YEAR: Duration = Duration::from_hours(365 * 24);
const ROUNDS: usize = 5;

fn pick(seed: u64, salt: u64, choices: u64) -> u64 {
    xxh3_64_with_seed(&seed.to_be_bytes(), salt) % choices
}

fn vault(user: u64) -> VaultId {
    VaultId::from_bytes((u128::from(user) + 1).to_be_bytes())
}

/// Event `n` of the site's `total`. Even users never remove a file, so that two common keywords can have no record in common.
fn event(n: u64, total: u64, start: Timestamp, user: u64, account: &AccountName, by_service: bool) -> Event {
    let (file, time) =
        (pick(n, 1, 50_000), start.plus(Duration::from_micros(YEAR.as_secs() * 1_000_000 / total * n)));
    let (action, key, value) = match (by_service, pick(n, 2, 1000)) {
        (true, 0) => ("account.role", "after", "user".to_owned()),
        (true, ..500) => ("vault.fetch", "bytes", pick(n, 3, 1 << 20).to_string()),
        (true, _) => ("vault.commit", "sequence", n.to_string()),
        (_, ..600) => ("file.open", "access", "read".to_owned()),
        (_, ..750) => ("file.create", "type", "file".to_owned()),
        (_, ..780) => ("file.rename", "to", format!("/archive/{file}.csv")),
        (_, ..880) if user % 2 == 1 => ("file.remove", "type", "file".to_owned()),
        _ => ("file.write", "size", pick(n, 3, 1 << 20).to_string()),
    };
    let event = Event::now(Action::named(action))
        .by(account)
        .on(format!("{account}/home"))
        .in_vault(vault(user))
        .with(key, value);
    let event =
        Event { time, outcome: if pick(n, 4, 2000) == 0 { Outcome::Denied } else { Outcome::Ok }, ..event };
    let path = format!("/study-{}/subject-{}/scan-{file}.dcm", file % 10, file % 1000);
    if by_service {
        event
    } else {
        Event { file: Some(file), ..event.at_path(path.as_bytes()).with("uid", 1000 + user) }
    }
}

/// Seals everything beforehand, into one file for each sender. The first sender is the main service.
fn prepare(fixture: &Fixture, total: u64) {
    let (start, main_stream) = (Timestamp::now().minus(YEAR), RandomId::generate());
    let users: Vec<_> = (0..USERS).map(|user| fixture.user(&format!("user{user}"))).collect();
    let organise = |(number, user): (u64, &fixture::User)| {
        let change = |action, object: String, after: String| Event {
            time: start,
            ..Event::now(Action::named(action)).on(object).with("after", after)
        };
        [
            change("vault.open", format!("{}/home", user.account), String::new())
                .by(&user.account)
                .in_vault(vault(number)),
            change("account.teams", user.account.to_string(), format!("team{}", number % 20)),
            change("vault.project", format!("{}/home", user.account), format!("project{}", number % 10)),
        ]
    };
    fixture.store(fixture.main_batch(&(0..).zip(&users).flat_map(organise).collect::<Vec<_>>()));
    std::thread::scope(|scope| {
        for sender in 0..SENDERS {
            let users = &users;
            scope.spawn(move || {
                let mut out = BufWriter::new(
                    File::create(fixture.root.path().join(format!("sender-{sender}"))).unwrap(),
                );
                let own: Vec<_> = (0..)
                    .zip(users)
                    .filter(|(user, _)| sender == 0 || user % (SENDERS - 1) == sender - 1)
                    .collect();
                let (mut sent, mut next) = (0, vec![1; own.len()]);
                while sent < total / SENDERS {
                    let (which, count) = (
                        usize::try_from(pick(sent, sender, own.len() as u64)).unwrap(),
                        (1 + pick(sent, sender + 100, MAX_BATCH)).min(total / SENDERS - sent),
                    );
                    let (number, user) = own[which];
                    let events: Vec<_> = (sent..sent + count)
                        .map(|n| {
                            event(n * SENDERS + sender, total, start, number, &user.account, sender == 0)
                        })
                        .collect();
                    let batch = match sender {
                        0 => Sender {
                            site: &fixture.made.site,
                            signer: &fixture.made.main.signing,
                            grant: None,
                            stream: main_stream,
                        }
                        .sign(sent + 1, &events)
                        .unwrap(),
                        _ => user.batch(next[which], &events),
                    };
                    let sealed = fixture.seal(&batch);
                    out.write_all(&sealed.as_bytes().len().to_be_bytes())
                        .and_then(|()| out.write_all(sealed.as_bytes()))
                        .unwrap();
                    (sent, next[which]) = (sent + count, next[which] + count);
                }
                out.into_inner().unwrap().sync_all().unwrap();
            });
        }
    });
}

/// Each sender waits for one batch's receipt before it sends the next. It ends once the index has caught up.
fn take_in(fixture: &Fixture) -> Duration {
    let began = Instant::now();
    std::thread::scope(|scope| {
        for sender in 0..SENDERS {
            scope.spawn(move || {
                let (intake, mut length) = (fixture.intake(), [0; size_of::<usize>()]);
                let mut batches =
                    BufReader::new(File::open(fixture.root.path().join(format!("sender-{sender}"))).unwrap());
                while batches.read_exact(&mut length).is_ok() {
                    let mut sealed = vec![0; usize::from_be_bytes(length)];
                    batches.read_exact(&mut sealed).unwrap();
                    let delivery = Delivery { batches: vec![SealedBatch::from_bytes(sealed)] };
                    assert_eq!(intake.deliver(&delivery).unwrap(), [Verdict::Stored]);
                }
            });
        }
    });
    fixture.await_index();
    let took = began.elapsed();
    (0..SENDERS)
        .for_each(|sender| fs::remove_file(fixture.root.path().join(format!("sender-{sender}"))).unwrap());
    took
}

/// Copies the log's rows into the same schema, with a flush for each batch. Only the writing is timed.
fn plain_sqlite(fixture: &Fixture) -> Duration {
    let (source, path) = (fixture.db(), fixture.root.path().join("plain.db"));
    let (mut target, mut took) = (Connection::open(&path).unwrap(), Duration::ZERO);
    target
        .execute_batch(&format!(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; {}",
            include_str!("../src/log/version-1.sql")
        ))
        .unwrap();
    let ends = fixture
        .select("SELECT seq + last - first FROM batches ORDER BY seq")
        .into_iter()
        .map(|end| end.parse::<u64>().unwrap());
    let tables = [
        ("records", "seq > ?1 AND seq <= ?2"),
        ("batches", "seq > ?1 AND seq <= ?2"),
        ("blocks", "block >= ?1 / 16384 AND block < ?2 / 16384"),
        ("postings", "shard >= ?1 / 16384 * 128 AND shard < ?2 / 16384 * 128"),
    ];
    ends.fold(0, |before, end| {
        let read = |(table, condition)| {
            let mut select =
                source.prepare_cached(&format!("SELECT * FROM {table} WHERE {condition}")).unwrap();
            let columns = select.column_count();
            let rows =
                select.query_map([before, end], |row| (0..columns).map(|column| row.get(column)).collect());
            (
                format!("INSERT INTO {table} VALUES (?{})", ", ?".repeat(columns - 1)),
                rows.unwrap().map(Result::unwrap).collect::<Vec<Vec<Value>>>(),
            )
        };
        let (rows, began) = (tables.map(read), Instant::now());
        let transaction = target.transaction().unwrap();
        for (insert, rows) in &rows {
            let mut insert = transaction.prepare_cached(insert).unwrap();
            rows.iter().for_each(|row| assert_eq!(insert.execute(params_from_iter(row)), Ok(1)));
        }
        transaction.commit().unwrap();
        took += began.elapsed();
        end
    });
    drop(target);
    fs::remove_file(path).unwrap();
    took
}

fn peak_mib(pid: impl std::fmt::Display) -> Option<u64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    Some(
        status
            .lines()
            .find_map(|line| line.strip_prefix("VmHWM:"))?
            .trim()
            .strip_suffix(" kB")?
            .parse::<u64>()
            .ok()?
            >> 10,
    )
}

fn time_pages(fixture: &Fixture) {
    let cookie =
        format!("strongroom-{:.8}={}", fixture.made.site.id().to_string(), fixture.auditor("iris").expose());
    let agent = ureq::Agent::config_builder().proxy(None).max_redirects(0).build().new_agent();
    let day =
        |ago: u64| format!("{:.10}", Timestamp::now().minus(Duration::from_hours(24 * ago)).to_string());
    let month = format!("since={}&until={}", day(300), day(270));
    let pages = [
        "/search".to_owned(),
        "/search?actor=user7".to_owned(),
        "/search?outcome=denied&action=file.rename&actor=user7".to_owned(),
        "/search?action=file.remove&actor=user8&outcome=ok".to_owned(),
        format!("/search?{month}"),
        format!("/search?action=file.open&path=scan-4711.dcm&{month}"),
        "/search?path=/study-1/subject-711/scan-4711.dcm".to_owned(),
        "/search?path=/no/such/file".to_owned(),
        "/search?vault=user7/home&path=/study-1/subject-711".to_owned(),
        "/search?project=project3&outcome=denied".to_owned(),
        "/search?project=project4&action=file.remove".to_owned(),
        format!("/file?vault={}&file=4711", vault(7)),
        "/user?name=user7".to_owned(),
        "/record?seq=4711".to_owned(),
        "/".to_owned(),
        "/report?since=364d".to_owned(),
    ];
    println!("\n| Page | Rows | Median, ms | Worst, ms |\n|---|---|---|---|");
    for page in pages {
        let load = |_| {
            let began = Instant::now();
            let mut answer = agent.get(fixture.console() + &page).header("cookie", &cookie).call().unwrap();
            let body = answer.body_mut().read_to_string().unwrap();
            assert!(
                answer.status() == 200 && !body.contains("older records may"),
                "{page} is not a whole page"
            );
            (began.elapsed().as_millis(), body.matches("class=\"what\"").count())
        };
        let mut loads: [_; ROUNDS] = std::array::from_fn(load);
        loads.sort_unstable();
        println!("| `{page}` | {} | {} | {} |", loads[0].1, loads[ROUNDS / 2].0, loads[ROUNDS - 1].0);
    }
}

fn time_verify(folder: &Path) {
    let (began, mut peak) = (Instant::now(), 0);
    let mut verify = auditd("verify", folder).stdout(std::process::Stdio::null()).spawn().unwrap();
    while verify.try_wait().unwrap().is_none() {
        peak = peak_mib(verify.id()).unwrap_or(peak);
        std::thread::sleep(Duration::from_millis(20));
    }
    assert!(verify.wait().unwrap().success());
    println!("\nverify: {:.1?}, with a peak of {peak} MiB", began.elapsed());
}

fn main() {
    let total = std::env::var("STRONGROOM_BENCH_RECORDS").map_or(10_000_000, |count| count.parse().unwrap());
    let fixture = Fixture::spawned();
    fixture.store(fixture.main_batch(&[Event {
        time: Timestamp::now().minus(YEAR),
        ..Event::now(Action::named("account.register")).on(name("sam"))
    }]));
    prepare(&fixture, total);
    let (ours, plain) = (take_in(&fixture), plain_sqlite(&fixture));
    let rate = |took: Duration| u128::from(total) * 1000 / took.as_millis();
    println!(
        "intake of {total} records: {} a second; plain SQLite: {}; ratio {:.2}",
        rate(ours),
        rate(plain),
        plain.div_duration_f64(ours)
    );
    time_pages(&fixture);
    time_verify(&fixture.folder);
    let size = fixture.folder.join("audit.db").metadata().unwrap().len();
    println!(
        "the service's peak: {} MiB; the database: {} bytes a record",
        peak_mib(fixture.pid().as_raw_nonzero()).unwrap(),
        size / total
    );
}
