//! One producer, a worker on every core, one consumer; results keep their order, and memory is bounded.

use std::sync::{Mutex, PoisonError};

use crossbeam_channel::{Receiver, Sender, bounded};

use crate::error::{Error, Result};

/// Small jobs travel together until they weigh this much, since handing over costs more than a small file does.
const BATCH: usize = 1 << 20;
/// What a job weighs beside its bytes.
const OVERHEAD: usize = 2048;
/// More workers would only use more memory: no medium is fast enough for their output.
const MAX_WORKERS: usize = 16;

/// The jobs that have been pushed and not yet sent to a worker.
struct Batch<I> {
    jobs: Vec<I>,
    weight: usize,
}

impl<I> Batch<I> {
    fn take_jobs(&mut self) -> Vec<I> {
        self.weight = 0;
        std::mem::take(&mut self.jobs)
    }
}

/// The producer's end of the pipeline. Dropping it sends the last batch.
pub struct Feed<I, O> {
    batch: Mutex<Batch<I>>,
    jobs: Sender<(Vec<I>, Sender<Vec<O>>)>,
    /// Where each result will arrive, in order. Its capacity is the bound on work in flight.
    slots: Sender<Receiver<Vec<O>>>,
}

impl<I, O> Feed<I, O> {
    /// Waits while the pipeline is full. Fails once the consumer has stopped; its error is the one reported.
    pub fn push(&self, bytes: usize, job: I) -> Result<()> {
        let mut batch = self.batch.lock().unwrap_or_else(PoisonError::into_inner);
        batch.jobs.push(job);
        batch.weight += bytes + OVERHEAD;
        if batch.weight < BATCH { Ok(()) } else { self.send(batch.take_jobs()) }
    }

    fn send(&self, batch: Vec<I>) -> Result<()> {
        let (result, slot) = bounded(1);
        let sent = self.slots.send(slot).is_ok() && self.jobs.send((batch, result)).is_ok();
        if sent { Ok(()) } else { Err(Error::failed("the pipeline has stopped")) }
    }
}

impl<I, O> Drop for Feed<I, O> {
    fn drop(&mut self) {
        let rest = self.batch.get_mut().unwrap_or_else(PoisonError::into_inner).take_jobs();
        // Sending fails only if the consumer has failed, and its error is reported.
        let _ = self.send(rest);
    }
}

/// `produce` runs on the calling thread. Each worker keeps one `W` between jobs.
pub fn run<I: Send, O: Send, W: Default, T, U: Send>(
    produce: impl FnOnce(Feed<I, O>) -> Result<T>,
    work: impl Fn(&mut W, I) -> O + Sync,
    consume: impl FnOnce(&mut dyn Iterator<Item = O>) -> Result<U> + Send,
) -> Result<(T, U)> {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    run_with_workers(cores.min(MAX_WORKERS), produce, work, consume)
}

pub fn run_with_workers<I: Send, O: Send, W: Default, T, U: Send>(
    workers: usize,
    produce: impl FnOnce(Feed<I, O>) -> Result<T>,
    work: impl Fn(&mut W, I) -> O + Sync,
    consume: impl FnOnce(&mut dyn Iterator<Item = O>) -> Result<U> + Send,
) -> Result<(T, U)> {
    let (jobs, queue) = bounded::<(Vec<I>, Sender<Vec<O>>)>(workers);
    let (slots, in_order) = bounded::<Receiver<Vec<O>>>(workers + 2);
    std::thread::scope(|scope| {
        for queue in std::iter::repeat_n(queue, workers) {
            let work = &work;
            scope.spawn(move || {
                let mut state = None;
                for (batch, result) in queue {
                    let done = batch.into_iter().map(|job| work(state.get_or_insert_with(W::default), job)).collect();
                    // Nobody is waiting for the result once the consumer has failed.
                    let _ = result.send(done);
                }
            });
        }
        let consumer =
            scope.spawn(move || consume(&mut in_order.into_iter().map_while(|slot| slot.recv().ok()).flatten()));
        let batch = Mutex::new(Batch { jobs: Vec::new(), weight: 0 });
        let produced = produce(Feed { batch, jobs, slots });
        let consumed = consumer.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
        Ok((produced?, consumed))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn push_all(feed: &Feed<u32, u32>, jobs: impl Iterator<Item = u32>) -> Result<()> {
        for job in jobs {
            feed.push(100_000, job)?;
        }
        Ok(())
    }

    #[test]
    fn results_keep_their_order() {
        let produce = |feed: Feed<u32, u32>| push_all(&feed, 0..500);
        let ((), seen) = run(produce, |(), n| n * 2, |results| Ok(results.collect::<Vec<_>>())).unwrap();
        assert_eq!(seen, (0..500).map(|n| n * 2).collect::<Vec<_>>());
    }

    #[test]
    fn a_failing_consumer_stops_an_endless_producer_and_is_the_one_reported() {
        let produce = |feed: Feed<u32, u32>| push_all(&feed, 0..);
        let outcome = run(produce, |(), n| n, |_| Err::<(), _>(Error::failed("disk full")));
        assert_eq!(outcome.unwrap_err().message, "disk full");
    }
}
