//! The planner against a search that tries every subset of the media.

use super::*;

/// Whether `member` can be brought to `point`, by trying every base and every log.
fn can_restore(history: &History, member: &Membership, point: u64, has: &dyn Fn(&Holder) -> bool) -> bool {
    let has_log =
        |n| history.runs.iter().any(|run| has(&run.holder) && !run.is_cumulative && run.generations().contains(n));
    let usable = history.bases.iter().filter(|base| member.owns(STREAM, base) && has(&base.holder));
    usable.filter(|base| (base.start + 1..=base.ready).all(has_log)).any(|base| {
        let mut points = BTreeSet::from([base.ready]);
        for n in base.ready + 1..=point {
            let is_cumulative_to_here = |run: &HeldRun| {
                run.is_cumulative && has(&run.holder) && run.last == n && points.range(run.after..).next().is_some()
            };
            if (points.contains(&(n - 1)) && has_log(n)) || history.runs.iter().any(is_cumulative_to_here) {
                points.insert(n);
            }
        }
        points.contains(&point)
    })
}

/// The latest point, and for it the least (off-site media, media), over every subset of the media.
fn brute_force(history: &History, target: u64, databases: &[String]) -> Option<(u64, usize, usize)> {
    (1..=target).rev().find_map(|point| {
        let wanted = |member: &&Membership| databases.is_empty() || databases.contains(&member.database);
        let members: Vec<_> = history.streams[0].members_at(point).filter(wanted).collect();
        let subsets = (0..1u32 << history.media.len()).filter(|_| members.len() >= databases.len().max(1));
        let costs = subsets.filter_map(|subset| {
            let chosen: Vec<&Medium> = history.media.values().filter(|medium| subset >> medium.id & 1 == 1).collect();
            let has = |holder: &Holder| !holder.damaged && holder.media.iter().all(|id| subset >> id & 1 == 1);
            let works = chosen.iter().all(|medium| medium.is_readable())
                && members.iter().all(|member| can_restore(history, member, point, &has));
            works.then(|| (point, chosen.iter().filter(|m| m.is_offsite()).count(), chosen.len()))
        });
        costs.min()
    })
}

fn random_history(random: &mut fastrand::Rng, has_cumulative_logs: bool) -> History {
    use MediumState::*;
    let last = random.u64(2..14);
    let states: Vec<_> =
        (0..random.usize(1..8)).map(|_| random.choice([Good, Good, Good, Offsite, Bad]).unwrap()).collect();
    let joins = random.u64(1..=last);
    let leaves = random.u64(1..=last);
    let members = [("a", 1, last), ("b", joins, last), ("c", 1, leaves)];
    let members = &members[..if has_cumulative_logs { 1 } else { random.usize(1..=3) }];
    let mut history = history(last, members, &states);
    let holder = |random: &mut fastrand::Rng, set| {
        let first = random.i64(0..states.len() as i64);
        let media: Vec<_> = (first..states.len() as i64).take(if random.u8(..6) == 0 { 2 } else { 1 }).collect();
        Holder { damaged: random.u8(..12) == 0, ..on(set, &media, random.u64(1..1000)) }
    };
    for set in 0..random.i64(2..16) {
        let (name, first, end) = random.choice(members).unwrap();
        let at = random.u64(first..=end);
        if random.bool() {
            let start = if has_cumulative_logs { at } else { at - random.u64(..3).min(at - 1) };
            history.bases.push(HeldBase { start, ..base(name, at, holder(random, set)) });
        }
        let run = logs(at, random.u64(at..=last.min(at + 5)), holder(random, set));
        history.runs.push(HeldRun { is_cumulative: has_cumulative_logs && run.last > at && random.bool(), ..run });
    }
    if random.bool() {
        history.runs.push(logs(random.u64(1..=last), last, Holder::default()));
    }
    history
}

#[test]
fn random_histories_agree_with_brute_force() {
    let mut outcomes = [0; 3];
    for seed in 0..3000 {
        let mut random = fastrand::Rng::with_seed(seed);
        let history = random_history(&mut random, seed % 4 == 0);
        let target = random.u64(1..=history.streams[0].known.last);
        let databases = if random.u8(..4) == 0 { vec!["a".to_owned()] } else { Vec::new() };
        let plan = plan_to(&history, target, &databases);
        let offsite = plan.media.iter().filter(|id| history.media[id].is_offsite()).count();
        let found = plan.reached.map(|point| (point.number, offsite, plan.media.len()));
        assert_eq!(found, brute_force(&history, target, &databases), "seed {seed}");
        outcomes[plan.status() as usize] += 1;

        // The steps alone must be enough.
        let Some(point) = plan.reached else { continue };
        let mut taken = History { bases: Vec::new(), runs: Vec::new(), ..history.clone() };
        taken.bases.extend(plan.steps.iter().flat_map(|step| step.bases.clone()));
        let ranges = plan.steps.iter().flat_map(|step| step.logs.iter().map(|range| (Some(step.set), range)));
        for (set, range) in ranges.chain(plan.live_logs.iter().map(|range| (None, range))) {
            for run in history.runs.iter().filter(|run| run.holder.set == set) {
                let Some(part) = run.generations().intersect(*range) else { continue };
                taken.runs.push(if run.is_cumulative {
                    run.clone()
                } else {
                    logs(part.first, part.last, run.holder.clone())
                });
            }
        }
        let has = |holder: &Holder| !holder.damaged && holder.media.iter().all(|id| plan.media.contains(id));
        for member in history.streams[0].members_at(point.number).filter(|m| databases.is_empty() || m.database == "a")
        {
            assert!(can_restore(&taken, member, point.number, &has), "seed {seed}");
        }
    }
    assert!(outcomes.iter().all(|count| *count > 150), "{outcomes:?}");
}
