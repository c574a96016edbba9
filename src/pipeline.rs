//! One producer, a worker on every core, one consumer; results keep their order, and memory is bounded.

use crossbeam_channel::{Receiver, Sender, bounded};

use crate::error::{Error, Result};

pub struct Feed<I, O> {
    jobs: Sender<(I, Sender<O>)>,
    /// Where each result will arrive, in order. Its capacity is the bound on work in flight.
    slots: Sender<Receiver<O>>,
}

impl<I, O> Feed<I, O> {
    /// Waits while the pipeline is full. Fails once the consumer has stopped; its error is the one reported.
    pub fn push(&self, job: I) -> Result<()> {
        let (result, slot) = bounded(1);
        let sent = self.slots.send(slot).is_ok() && self.jobs.send((job, result)).is_ok();
        if sent { Ok(()) } else { Err(Error::failed("the pipeline has stopped")) }
    }
}

/// `produce` runs on the calling thread. Each worker keeps one `W` between jobs.
pub fn run<I: Send, O: Send, W: Default, T, U: Send>(
    produce: impl FnOnce(Feed<I, O>) -> Result<T>,
    work: impl Fn(&mut W, I) -> O + Sync,
    consume: impl FnOnce(&mut dyn Iterator<Item = O>) -> Result<U> + Send,
) -> Result<(T, U)> {
    let workers = std::thread::available_parallelism().map_or(1, usize::from);
    let (jobs, queue) = bounded::<(I, Sender<O>)>(workers);
    let (slots, in_order) = bounded::<Receiver<O>>(workers + 2);
    std::thread::scope(|scope| {
        for queue in std::iter::repeat_n(queue, workers) {
            let work = &work;
            scope.spawn(move || {
                let mut state = W::default();
                for (job, result) in queue {
                    // Nobody is waiting for it once the consumer has failed.
                    let _ = result.send(work(&mut state, job));
                }
            });
        }
        let consumer = scope.spawn(move || consume(&mut in_order.into_iter().map_while(|slot| slot.recv().ok())));
        let produced = produce(Feed { jobs, slots });
        let consumed = consumer.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
        Ok((produced?, consumed))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn results_keep_their_order() {
        let produce = |feed: Feed<u32, u32>| (0..500).try_for_each(|n| feed.push(n));
        let ((), seen) = run(produce, |(), n| n * 2, |results| Ok(results.collect::<Vec<_>>())).unwrap();
        assert_eq!(seen, (0..500).map(|n| n * 2).collect::<Vec<_>>());
    }

    #[test]
    fn a_failing_consumer_stops_an_endless_producer_and_is_the_one_reported() {
        let produce = |feed: Feed<u32, u32>| (0..).try_for_each(|n| feed.push(n));
        let outcome = run(produce, |(), n| n, |_| Err::<(), _>(Error::failed("disk full")));
        assert_eq!(outcome.unwrap_err().message, "disk full");
    }
}
