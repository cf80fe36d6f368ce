//! Seeded simulations of servers that follow `LearnedRate`, in front of a token bucket.

use std::{collections::VecDeque, time::Duration};

use fastrand::Rng;
use tokio::time::Instant;

use super::learned_rate::LearnedRate;

const STEP: Duration = Duration::from_millis(2);
const SECOND: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug)]
struct Scene {
    /// In requests a second, for the first 5 s and afterwards.
    limits: [f64; 2],
    /// The bucket's size, in seconds of the limit.
    burst: f64,
    /// The wait that a refusal asks for.
    wait: Duration,
    /// The share of requests that are refused whatever the rate.
    strays: f64,
    servers: usize,
    /// On each server. Each worker sends its next request as soon as it may.
    workers: usize,
    round_trip: Duration,
}

const USUAL: Scene = Scene {
    limits: [100.0; 2],
    burst: 1.0,
    wait: SECOND,
    strays: 0.0,
    servers: 1,
    workers: 200,
    round_trip: Duration::from_millis(50),
};

/// Plays 70 s, and counts the last 60. Returns each server's accepted requests a second, and the share
/// of requests that were refused.
fn play(scene: Scene, seed: u64) -> (Vec<f64>, f64) {
    let mut random = Rng::with_seed(seed).fork();
    let start = Instant::now();
    let mut servers: Vec<_> =
        (0..scene.servers).map(|_| (LearnedRate::new(start), scene.workers)).collect();
    let mut accepted = vec![0.0; scene.servers];
    let mut refused = 0.0;
    let mut replies = VecDeque::new();
    let mut bucket = f64::MAX;
    for step in 0..35_000 {
        let now = start + STEP * step;
        let limit = scene.limits[usize::from(now - start > SECOND * 5)];
        let weight = f64::from(now - start >= SECOND * 10);
        bucket = (bucket + limit * STEP.as_secs_f64()).min(limit * scene.burst);
        // Somebody else takes a fiftieth of the limit.
        if random.f64() < limit * STEP.as_secs_f64() / 50.0 && bucket >= 1.0 {
            bucket -= 1.0;
        }
        while let Some((_, index, refusal)) = replies.pop_front_if(|(due, _, _)| *due <= now) {
            let (rate, idle): &mut (LearnedRate, usize) = &mut servers[index];
            *idle += 1;
            if let Some(turn) = refusal {
                rate.note_refusal(now, turn, scene.wait);
            }
        }
        let first = random.usize(..scene.servers);
        for index in (first..scene.servers).chain(0..first) {
            let (rate, idle) = &mut servers[index];
            while *idle > 0 && rate.ready_at() <= now {
                *idle -= 1;
                let turn = rate.take_turn(now, None);
                let is_accepted = bucket >= 1.0 && random.f64() >= scene.strays;
                bucket -= f64::from(is_accepted);
                *if is_accepted { &mut accepted[index] } else { &mut refused } += weight / 60.0;
                replies.push_back((now + scene.round_trip, index, (!is_accepted).then_some(turn)));
            }
        }
    }
    let sent = refused + accepted.iter().sum::<f64>();
    (accepted, refused / sent)
}

#[test]
fn the_limit_is_put_to_use_with_few_refusals() {
    for (scene, least_used) in [
        (USUAL, 0.9),
        (Scene { limits: [20.0; 2], ..USUAL }, 0.9),
        (Scene { limits: [8.0; 2], ..USUAL }, 0.9),
        (Scene { limits: [2000.0; 2], ..USUAL }, 0.9),
        (Scene { limits: [20.0, 100.0], ..USUAL }, 0.9),
        (Scene { limits: [100.0, 20.0], ..USUAL }, 0.9),
        (Scene { wait: Duration::ZERO, ..USUAL }, 0.9),
        (Scene { wait: Duration::ZERO, burst: 0.1, ..USUAL }, 0.9),
        (Scene { burst: 0.1, workers: 16, ..USUAL }, 0.7),
        (Scene { burst: 2.0, ..USUAL }, 0.9),
        (Scene { round_trip: Duration::from_millis(250), ..USUAL }, 0.9),
        (Scene { servers: 3, ..USUAL }, 0.9),
    ] {
        for seed in 0..5 {
            let (accepted, refused) = play(scene, seed);
            let used = accepted.iter().sum::<f64>() / scene.limits[1];
            assert!(used >= least_used && refused <= 0.05, "{scene:?} {seed}: {used} {refused}");
        }
    }
}

#[test]
fn no_server_is_crowded_out() {
    for seed in 0..5 {
        let (accepted, _) = play(Scene { servers: 3, ..USUAL }, seed);
        assert!(accepted.iter().all(|rate| *rate > 10.0), "{seed}: {accepted:?}");
    }
}

#[test]
fn stray_refusals_slow_nothing() {
    let scene =
        Scene { limits: [5000.0; 2], strays: 0.01, wait: Duration::ZERO, workers: 4, ..USUAL };
    for seed in 0..5 {
        // Four workers can send 80 requests a second.
        let (accepted, _) = play(scene, seed);
        assert!(accepted[0] > 76.0, "{seed}: {accepted:?}");
    }
}

/// The rate after 100 requests that are sent at once, of which those at `refused` are refused.
fn after_refusing(refused: &[usize], now: Instant) -> LearnedRate {
    let mut rate = LearnedRate::new(now);
    let turns: Vec<_> = (0..100).map(|_| rate.take_turn(now, None)).collect();
    refused.iter().for_each(|index| rate.note_refusal(now, turns[*index], SECOND));
    rate
}

#[test]
fn it_takes_four_refusals_in_thirty_requests_to_start_pacing() {
    let now = Instant::now();
    for (refused, expected) in [
        (&[0, 1, 2][..], None),
        (&[0, 10, 20, 30], None),
        (&[0, 0, 0, 0, 0], None),
        (&[0, 10, 20, 29], Some(82.0)),
        (&[0, 1, 0, 1, 0, 1], None),
        (&Vec::from_iter(40..100), Some(34.0)),
        (&Vec::from_iter(1..100), Some(17.0)),
        (&Vec::from_iter(0..100), None),
    ] {
        let rate = after_refusing(refused, now);
        assert_eq!((rate.rate(now).map(f64::round), rate.ready_at()), (expected, now + SECOND));
    }
}

#[test]
fn pacing_ends_some_seconds_after_the_last_refusal() {
    let now = Instant::now();
    let rate = after_refusing(&Vec::from_iter(20..100), now);
    let rates = [3, 6, 7].map(|seconds| rate.rate(now + SECOND * seconds).map(f64::round));
    assert_eq!(rates, [Some(20.0), Some(46.0), None]);
}
