//! Three machines work in one vault at random, with pauses, partitions, kills and power cuts.
//!
//! Every eight bytes that are written are unique. They must be in some file in the end, unless a mount that could see
//! them has overwritten or removed them, or their mount was killed before they had reached its local journal. Each
//! operation is also checked against a model, and so is all that a mount had once it is back, if nobody else has touched it.
//! In every third run two of the machines keep to a folder of their own, so that this is always so.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::Arc;

use strongroom_common::FailureKind;
use strongroom_engine::{Error, Ino, Kind, Merged, NewNode, RenameMode, Result, Vault};

use super::line::Site;
use super::machine::{Machine, checked};
use super::script;
use crate::fixture::{MIB, pattern};
use crate::fragile_disk::Dice;
use crate::model::Model;
use crate::operation::Operation;

const STEPS_IN_A_RUN: usize = 1250;
const RUNS_AT_ONCE: usize = 15;
/// Beyond this many inodes, or these bytes, whole trees are removed more often than not.
const CROWDED: (usize, usize) = (40, 12 * MIB);

const BYSTANDERS: &[u8] = b"bystanders";

/// How often each thing has happened, so that a run which tests nothing shows.
type Tally = BTreeMap<String, usize>;

struct Simulation {
    site: Arc<Site>,
    dice: Dice,
    /// Few runs do, since large files make every step slow.
    fills_packs: bool,
    steps: usize,
    /// How many operations have been accepted on any machine.
    accepted: usize,
    /// What must be in some file in the end.
    owed: HashSet<u64>,
    tally: Tally,
}

/// What a machine has done since it last saved.
#[derive(Default)]
struct Unsaved {
    /// The vault as it sees it.
    model: Option<Model>,
    /// What it has written since its local journal was last known to be up to date.
    at_risk: HashSet<u64>,
    /// Whether it has done anything since then.
    is_at_risk: bool,
    /// The files that it has written while its line was cut.
    written: BTreeSet<Ino>,
    /// A file that it holds without a name, and its bytes.
    nameless: Option<(Ino, Vec<u8>)>,
    /// [`Simulation::accepted`] after its last operation, unless another machine has had one in between.
    alone_at: Option<usize>,
}

fn words(bytes: &[u8]) -> impl Iterator<Item = u64> {
    bytes.as_chunks().0.iter().map(|word| u64::from_be_bytes(*word)).filter(|&word| word != 0)
}

/// The tree by its paths, since another mount numbers new inodes differently.
fn by_path(model: &Model, ino: Ino) -> String {
    let node = &model.0[&ino];
    let entries = String::from_iter(
        node.entries.iter().map(|(name, &ino)| format!("{name:?}:{}", by_path(model, ino))),
    );
    format!("({:?} {} {:?} {entries})", node.kind, blake3::hash(&node.bytes), node.xattrs)
}

/// The vault without the bystanders' folder.
fn model_of(vault: &Vault) -> Model {
    let mut model = Model::of(vault);
    if let Some(folder) = model.node(Ino::ROOT).entries.remove(BYSTANDERS) {
        let files = model.0.remove(&folder).unwrap().entries;
        model.0.retain(|ino, _| !files.values().any(|file| file == ino));
    }
    model
}

fn is_outage(error: &Error) -> bool {
    matches!(error, Error::Storage(failure) if failure.kind() == FailureKind::Unavailable)
}

fn remove_tree(vault: &Vault, model: &mut Model, parent: Ino, name: &[u8]) -> Result<()> {
    let ino = model.0[&parent].entries[name];
    let (is_folder, names) =
        (model.0[&ino].kind == Kind::Directory, Vec::from_iter(model.0[&ino].entries.keys().cloned()));
    names.iter().try_for_each(|name| remove_tree(vault, model, ino, name))?;
    if is_folder { vault.remove_directory(parent, name) } else { vault.unlink(parent, name) }?;
    model.remove(parent, name, is_folder)
}

impl Simulation {
    fn count(&mut self, what: impl ToString) {
        *self.tally.entry(what.to_string()).or_default() += 1;
    }

    fn forgive(&mut self, words: impl Iterator<Item = u64>) {
        for word in words {
            self.owed.remove(&word);
        }
    }

    fn one_in(&mut self, odds: usize) -> bool {
        self.dice.below(odds) == 0
    }

    fn operation(&mut self) -> Operation {
        let (seed, dice) = (self.steps as u64, &mut self.dice);
        let mut place = || (dice.below(1000), [b"abcd"[dice.below(4)]]);
        let (at, to, file) = (place(), place(), dice.below(1000));
        let [offset, length] = [dice.below(100), 1 + dice.below(60)].map(|words| 8 * words);
        match dice.below(1000) {
            0..3 if self.fills_packs => Operation::Write { file, offset: None, length: 5 * MIB, seed },
            0..160 => Operation::Create(at, Kind::File),
            160..230 => Operation::Create(at, Kind::Directory),
            230..240 => Operation::Create(at, Kind::Symlink),
            240..280 => Operation::Link(file, at),
            280..380 => Operation::Remove(at, dice.below(3) == 0),
            380..560 => Operation::Rename(
                at,
                to,
                [RenameMode::Replace, RenameMode::NoReplace, RenameMode::Exchange][dice.below(3)],
            ),
            560..880 => {
                Operation::Write { file, offset: Some(offset).filter(|_| dice.below(2) == 0), length, seed }
            }
            880..920 => Operation::Resize { file, size: offset },
            920..960 => Operation::Punch { file, offset, length },
            _ => Operation::Xattr { file, name: [b'a'], length: Some(length).filter(|_| dice.below(3) > 0) },
        }
    }

    /// One operation on the vault and the model, unless the storage is needed and away.
    fn step(&mut self, machine: &Machine, unsaved: &mut Unsaved) {
        let (vault, model) = (machine.vault(), unsaved.model.as_mut().unwrap());
        let before = model.clone();
        let is_crowded = model.0.len() > CROWDED.0
            || model.0.values().map(|node| node.bytes.len()).sum::<usize>() > CROWDED.1;
        self.steps += 1;
        let parent = model.pick(Kind::Directory, self.dice.below(1000));
        let names = Vec::from_iter(model.0[&parent].entries.keys().cloned());
        if self.one_in(if is_crowded { 3 } else { 40 }) && !names.is_empty() {
            let removed = remove_tree(vault, model, parent, &names[self.dice.below(names.len())]);
            assert!(removed.as_ref().err().is_none_or(is_outage), "{removed:?}");
        } else {
            let operation = self.operation();
            match operation.apply(vault, model) {
                (Err(error), _) if is_outage(&error) => return *model = before,
                (answer, expected) => assert_eq!(answer, expected, "{operation:?}"),
            }
        }
        for (ino, node) in before.0.iter().filter(|(_, node)| node.kind == Kind::File) {
            let now = model.0.get(ino).map_or(&[][..], |node| &node.bytes);
            if node.bytes != now {
                // Only where the two differ, which is little of a large file.
                let same = node.bytes.iter().zip(now).take_while(|(old, new)| old == new).count() / 8 * 8;
                let (old, new) = (
                    HashSet::<_>::from_iter(words(&node.bytes[same..])),
                    HashSet::from_iter(words(&now[same..])),
                );
                self.forgive(old.difference(&new).copied());
                // Of a large write, a sample.
                let fresh = Vec::from_iter(
                    new.difference(&old).copied().filter(|word| new.len() < 1000 || word % 1021 == 0),
                );
                self.owed.extend(&fresh);
                unsaved.at_risk.extend(fresh);
                unsaved.written.extend(machine.line.is_cut().then_some(*ino));
            }
        }
        unsaved.alone_at = unsaved.alone_at.filter(|&at| at == self.accepted).map(|at| at + 1);
        (self.accepted, unsaved.is_at_risk) = (self.accepted + 1, true);
    }

    fn burst(&mut self, machine: &Machine, unsaved: &mut Unsaved, most: usize) {
        (0..self.dice.below(most)).for_each(|_| self.step(machine, unsaved));
    }

    fn work(&mut self, machine: &Machine, unsaved: &mut Unsaved) {
        let vault = machine.vault();
        machine.take_turn();
        *unsaved =
            Unsaved { model: Some(model_of(vault)), alone_at: Some(self.accepted), ..Unsaved::default() };
        self.burst(machine, unsaved, 60);
        match self.dice.below(12) {
            0 => self.count(format_args!("compactions: {}", vault.compact().is_ok())),
            1 => vault.checkpoint().unwrap(),
            2 => vault.rest(),
            3..6 => vault.sync().unwrap(),
            _ => {}
        }
        if self.one_in(4) {
            vault.sync().unwrap();
            return *unsaved = Unsaved::default();
        }
        if self.one_in(3) {
            let bytes = pattern(u64::from(u32::MAX), 100);
            let ino = vault.create_nameless(Ino::ROOT, &NewNode::new(Kind::File, 0o600)).unwrap().ino;
            unsaved.nameless = Some((ino, bytes)).filter(|(_, bytes)| vault.write(ino, 0, bytes).is_ok());
        }
        if self.one_in(3) {
            machine.line.mend_for(0, self.one_in(2));
            let _ = vault.sync();
        }
        machine.line.cut();
        self.work_apart(machine, unsaved);
    }

    fn work_apart(&mut self, machine: &Machine, unsaved: &mut Unsaved) {
        for _ in 0..=self.dice.below(3) {
            self.burst(machine, unsaved, 25);
            if !self.one_in(3) && machine.vault().keep_locally().is_ok() {
                (unsaved.at_risk, unsaved.is_at_risk) = Default::default();
            }
        }
    }

    /// Lets the line work for a few writes.
    fn flicker(&mut self, machine: &Machine) {
        machine.line.mend_for(self.dice.below(6), self.one_in(2));
        self.count("lines that flickered");
    }

    fn kill(&mut self, machine: &mut Machine, unsaved: &mut Unsaved) {
        if self.one_in(3) {
            machine.disk.fail_after(Some(self.dice.below(2)));
            let _ = machine.vault().keep_locally();
            self.count("power cuts of a machine");
        }
        machine.kill();
        self.count("kills");
        self.forgive(unsaved.at_risk.drain());
        let model = unsaved.model.take().filter(|_| !unsaved.is_at_risk);
        *unsaved = Unsaved { model, alone_at: unsaved.alone_at, ..Unsaved::default() };
    }

    fn come_back(&mut self, machine: &mut Machine, unsaved: Unsaved) {
        let merged = if machine.is_mounted() { machine.wake() } else { machine.mount().unwrap() };
        let (vault, Merged { conflicts, is_incomplete, .. }) =
            (machine.vault(), merged.clone().unwrap_or_default());
        merged.inspect(|_| self.count("merges"));
        conflicts.iter().for_each(|conflict| self.count(format_args!("conflicts: {:?}", conflict.kind)));
        if let Some(model) = unsaved.model.as_ref().filter(|_| unsaved.alone_at == Some(self.accepted)) {
            assert_eq!(conflicts, []);
            assert!(
                by_path(&model_of(vault), Ino::ROOT) == by_path(model, Ino::ROOT),
                "a mount that nobody disturbed is not as it was"
            );
            self.count("returns that were checked whole");
        }
        let open =
            unsaved.model.iter().flat_map(|model| &model.0).filter(|(ino, _)| unsaved.written.contains(ino));
        for (ino, node) in open.filter(|_| !is_incomplete) {
            assert!(
                vault.read(*ino, 0, u32::MAX).as_ref() == Ok(&node.bytes),
                "an open file has not kept what was written to it"
            );
        }
        if let Some((ino, bytes)) = unsaved.nameless {
            assert_eq!(vault.read(ino, 0, u32::MAX), Ok(bytes), "a file without a name has not lasted");
            vault.release(ino, 1);
        }
        // A merge is a change too, for those who are still away.
        self.accepted += 1;
    }

    /// Takes the lease, and uses up inode and pack numbers.
    fn stand_by(&mut self, machine: &mut Machine) {
        if !machine.is_mounted() {
            machine.mount().unwrap();
        }
        machine.take_turn();
        for _ in 0..self.dice.below(20) {
            script::run(machine.vault(), &format!("save bystanders/{} text", self.dice.below(5)));
        }
        if self.one_in(4) {
            machine.vault().compact().map(drop).unwrap()
        } else {
            machine.vault().sync().unwrap()
        }
    }

    fn episode(&mut self, machine: &mut Machine, unsaved: &mut Unsaved) {
        if machine.is_mounted() && !machine.line.is_cut() {
            return if self.one_in(10) { machine.unmount() } else { self.work(machine, unsaved) };
        }
        match self.dice.below(8) {
            0 | 1 if machine.is_mounted() => self.kill(machine, unsaved),
            // Beside other mounts it would wait.
            2 if machine.is_mounted() && !machine.vault().is_shared() && unsaved.model.is_some() => {
                self.work_apart(machine, unsaved)
            }
            3 => {
                self.flicker(machine);
                match machine.is_mounted() {
                    true => drop(machine.vault().sync()),
                    false => drop(machine.mount()),
                }
                if machine.is_mounted() {
                    machine.line.cut()
                } else {
                    machine.kill()
                }
                // What it has saved by now is open to others' changes, and it may have seen theirs.
                (unsaved.model, unsaved.written) = Default::default();
                self.accepted += 1;
            }
            _ => self.come_back(machine, std::mem::take(unsaved)),
        }
    }
}

fn run(seed: usize) -> Tally {
    let site = Site::new();
    if seed % 3 == 1 {
        let mut founder = Machine::mounted(&site);
        script::run(founder.vault(), "mkdir bystanders");
        founder.unmount();
    }
    let mut machines = [(); 3].map(|()| (Machine::new(&site), Unsaved::default()));
    let (steps, accepted, owed, tally) = Default::default();
    let mut simulation = Simulation {
        site,
        dice: Dice(seed as u64),
        fills_packs: seed.is_multiple_of(32),
        steps,
        accepted,
        owed,
        tally,
    };
    while simulation.steps < STEPS_IN_A_RUN {
        match simulation.dice.below(3) {
            index @ 1.. if seed % 3 == 1 && simulation.one_in(2) => {
                simulation.stand_by(&mut machines[index].0)
            }
            index => {
                let (machine, unsaved) = &mut machines[if seed % 3 == 1 { 0 } else { index }];
                simulation.episode(machine, unsaved);
            }
        }
        if simulation.one_in(25) {
            simulation.site.cut_power(&mut simulation.dice);
            simulation.count("power cuts of the store");
        }
    }
    for (machine, unsaved) in &mut machines {
        simulation.come_back(machine, std::mem::take(unsaved));
    }
    let stored = checked(&simulation.site);
    for (machine, _) in &mut machines {
        machine.take_turn();
        assert!(
            by_path(&Model::of(machine.vault()), Ino::ROOT) == by_path(&stored, Ino::ROOT),
            "the mounts end unequal"
        );
        machine.unmount();
    }
    simulation.tally.extend([
        ("steps".to_owned(), simulation.steps),
        ("words owed in the end".to_owned(), simulation.owed.len()),
    ]);
    simulation.forgive(stored.0.values().flat_map(|node| words(&node.bytes)));
    assert_eq!(simulation.owed.len(), 0, "accepted writes are in no file");
    simulation.tally
}

#[test]
fn no_accepted_write_is_lost_and_all_mounts_end_equal() {
    let steps = std::env::var("STRONGROOM_SIMULATION_STEPS")
        .map_or(RUNS_AT_ONCE * STEPS_IN_A_RUN, |steps| steps.parse().unwrap());
    let runs = usize::div_ceil(steps, STEPS_IN_A_RUN);
    let mut total = Tally::new();
    std::thread::scope(|scope| {
        let threads = Vec::from_iter((0..RUNS_AT_ONCE).map(|first| {
            scope.spawn(move || {
                let named = |seed: usize| {
                    std::thread::Builder::new().name(format!("seed {seed}")).spawn(move || run(seed)).unwrap()
                };
                Vec::from_iter((first..runs).step_by(RUNS_AT_ONCE).map(|seed| named(seed).join().unwrap()))
            })
        }));
        for (what, count) in threads.into_iter().flat_map(|thread| thread.join().unwrap()).flatten() {
            *total.entry(what).or_default() += count;
        }
    });
    println!("{total:#?}");
    for what in [
        "merges",
        "kills",
        "conflicts: Copy",
        "conflicts: Restored",
        "returns that were checked whole",
        "words owed in the end",
    ] {
        assert!(total.get(what).is_some_and(|&count| count > 0), "there were no {what}");
    }
}
