//! Discovery against simulated nodes, on a paused clock.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use tokio::time::sleep;

use super::{
    Cluster, Member,
    choice::{ChosenAddresses, believed_owners, candidates, choose_addresses},
    primaries::Primaries,
    view::{ClusterView, NodeId, Owners},
};
use crate::store::redis::{
    address::{Address, Node},
    cause::Cause,
    discovery::polls::Question,
    shards::{Health, Topology},
};

const SILENT: u64 = 60_000;

/// A node that always gives this answer, after this many milliseconds.
struct Says<T>(Result<T, Cause>, u64);

impl<T: Clone + Send + Sync + 'static> Question<T> for Says<T> {
    async fn ask(&mut self) -> Result<T, Cause> {
        sleep(Duration::from_millis(self.1)).await;
        self.0.clone()
    }
}

fn node(host: &str) -> Node {
    (host.into(), 6379)
}

fn nodes(hosts: &str) -> Vec<Node> {
    hosts.split(' ').map(node).collect()
}

/// Members whose ids are their hosts.
fn members(hosts: &str) -> Vec<Member> {
    hosts.split(' ').map(|host| Member { id: host.into(), addresses: nodes(host) }).collect()
}

fn owned_by(id: &str) -> Owners {
    vec![(0..=16_383, id.into())]
}

fn led_by(host: &str) -> Topology {
    Topology::Cluster(vec![(0..=16_383, node(host))])
}

fn view_of(hosts: &str, primary: &str) -> Arc<ClusterView> {
    let addresses = hosts.split(' ').map(|host| (host.into(), node(host))).collect();
    Arc::new(ClusterView { owners: owned_by(primary), addresses })
}

fn view(primary: &str) -> Arc<ClusterView> {
    view_of("a b c", primary)
}

fn address() -> Address {
    Address::parse("redis://url", &[]).unwrap()
}

/// Runs discovery once. Any node that it asks for the first time stays silent.
fn step(cluster: &mut Cluster, health: Health) -> Option<Result<Topology, Cause>> {
    cluster.follow(&address(), health, |_| Says(Ok(view("a")), SILENT), |_, _| Says(Ok(()), 1))
}

#[tokio::test(start_paused = true)]
async fn three_working_nodes_are_asked_and_the_urls_host_only_while_none_answers() {
    let mut cluster = Cluster::new(&Arc::default());
    cluster.members = members("a b c d e");
    let asked =
        |cluster: &Cluster| cluster.nodes_to_ask(&address(), Some(&owned_by("a")), Health::Up);
    assert_eq!(asked(&cluster), nodes("a b c url"));
    cluster.polls.ask(&nodes("a"), |_| Says(Ok(view("a")), 1));
    sleep(Duration::from_millis(10)).await;
    assert_eq!(asked(&cluster), nodes("a b c"));
    cluster.polls.ask(&nodes("a b"), |_| Says(Err(Cause::new("it is down")), 1));
    sleep(Duration::from_millis(10)).await;
    assert_eq!(asked(&cluster), nodes("a b c d"));
    cluster.polls.ask(&nodes("a b c"), |_| Says(Ok(view("another")), 1));
    sleep(Duration::from_millis(10)).await;
    assert_eq!(asked(&cluster), nodes("a b c d e"));
}

#[tokio::test(start_paused = true)]
async fn an_address_that_two_members_share_counts_once() {
    let mut cluster = Cluster::new(&Arc::default());
    cluster.members = members("a b c d");
    cluster.members[1].addresses = nodes("a b");
    let asked = cluster.nodes_to_ask(&address(), Some(&owned_by("a")), Health::Up);
    assert_eq!(asked, nodes("a b c url"));
}

#[tokio::test(start_paused = true)]
async fn most_nodes_are_believed_and_in_a_tie_the_latest() {
    // For each of three nodes, the primary that it names and when it answers.
    for (answers, expected) in [
        ([("a", 1), ("a", 2), ("b", 3)], "a"),
        ([("b", 1), ("a", 2), ("a", 3)], "a"),
        ([("a", 1), ("b", 2), ("a", SILENT)], "b"),
        ([("a", 2), ("b", 1), ("b", SILENT)], "a"),
    ] {
        let mut cluster = Cluster::new(&Arc::default());
        let all = nodes("a b c");
        cluster.polls.ask(&all, |node| {
            let (_, (primary, delay)) =
                all.iter().zip(answers).find(|(one, _)| *one == node).unwrap();
            Says(Ok(view(primary)), delay)
        });
        sleep(Duration::from_secs(1)).await;
        assert!(step(&mut cluster, Health::Up) == Some(Ok(led_by(expected))), "{answers:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn more_nodes_are_asked_while_a_shard_is_down() {
    for (health, is_last_asked) in [(Health::Up, false), (Health::Impaired, true)] {
        let mut cluster = Cluster::new(&Arc::default());
        cluster.members = members("a b c d");
        // The members were read just now, so these answers do not replace them.
        cluster.members_read_at = Some(tokio::time::Instant::now());
        cluster.polls.ask(&nodes("a b c"), |_| Says(Ok(view("a")), 1));
        sleep(Duration::from_millis(10)).await;
        step(&mut cluster, health);
        assert_eq!(cluster.polls.heard(&node("d")).is_some(), is_last_asked);
    }
}

#[tokio::test(start_paused = true)]
async fn another_cluster_at_the_url_wins_only_once_the_old_one_stays_down() {
    for (health, expected) in [(Health::Impaired, "a"), (Health::StaysDown, "x")] {
        let mut cluster = Cluster::new(&Arc::default());
        cluster.members = members("a b c");
        // Two replicas of the old cluster run on.
        let question = |(host, _): &Node| match host.as_str() {
            "b" | "c" => Says(Ok(view("a")), 1),
            "url" | "x" => Says(Ok(view_of("x", "x")), 1),
            _ => Says(Err(Cause::new("it is down")), 1),
        };
        cluster.polls.ask(&nodes("a b c"), question);
        let mut found = None;
        for _ in 0..8 {
            sleep(Duration::from_millis(250)).await;
            found = cluster.follow(&address(), health, question, |_, _| Says(Ok(()), 1));
        }
        assert!(found == Some(Ok(led_by(expected))), "{expected}");
    }
}

/// A healthy cluster whose nodes describe it in a random mix of ways.
struct World {
    owners: Owners,
    views: BTreeMap<NodeId, Arc<ClusterView>>,
    /// The node that each working address leads to.
    routes: HashMap<Node, NodeId>,
}

impl World {
    fn new(random: &mut fastrand::Rng) -> Self {
        let shards = random.u16(1..=5);
        let count = usize::from(shards * random.u16(1..=3)).max(2);
        let id = |number: usize| format!("id-{number}");
        let ip = |number: usize| node(&format!("ip-{number}"));
        let name = |number: usize| node(&format!("name-{number}"));
        let bound = |shard: u16| (u32::from(shard) * 16_384 / u32::from(shards)) as u16;
        let owners: Owners = (0..shards)
            .map(|shard| (bound(shard)..=bound(shard + 1) - 1, id(shard.into())))
            .collect();

        let mut routes: HashMap<_, _> = (0..count).map(|number| (ip(number), id(number))).collect();
        routes.insert(node("url"), id(random.usize(..count)));
        // Where this server cannot look the names up, they are given by too few nodes to hide an address.
        let do_names_work = random.bool();
        if do_names_work {
            routes.extend((0..count).map(|number| (name(number), id(number))));
        }
        let url_node = routes[&node("url")].clone();
        let named_view =
            (count > 3).then(|| random.usize(..count)).filter(|number| id(*number) != url_node);

        let views = (0..count).map(|own| {
            let gives_names = if do_names_work { random.bool() } else { named_view == Some(own) };
            let spell = |number| if gives_names { name(number) } else { ip(number) };
            let mut addresses: BTreeMap<_, _> =
                (0..count).map(|number| (id(number), spell(number))).collect();
            // Its own stale address leads nowhere, or to another node.
            if random.bool() {
                addresses.insert(id(own), ip(random.usize(..count * 2)));
            }
            (id(own), Arc::new(ClusterView { owners: owners.clone(), addresses }))
        });
        let views = views.collect();
        Self { owners, views, routes }
    }

    fn is_right(&self, topology: &Topology) -> bool {
        let Topology::Cluster(ranges) = topology else { return false };
        let found = ranges.iter().map(|(slots, address)| (slots, self.routes.get(address)));
        found.eq(self.owners.iter().map(|(slots, id)| (slots, Some(id))))
    }
}

#[test]
fn for_any_healthy_cluster_the_choice_is_right_in_any_order_and_is_a_fixed_point() {
    for seed in 0..2000 {
        let mut random = fastrand::Rng::with_seed(seed);
        let world = World::new(&mut random);
        let works = |id: &NodeId, address: &Node| world.routes.get(address) == Some(id);
        let choose = |views: &[Arc<ClusterView>], current: &ChosenAddresses| {
            assert_eq!(believed_owners(views), Some(&world.owners), "seed {seed}");
            choose_addresses(&candidates(&world.owners, views, current), current, works)
        };
        let mut views = Vec::from_iter(world.views.values().cloned());
        random.shuffle(&mut views);
        views.truncate(random.usize(3..=7));

        let first = choose(&views, &ChosenAddresses::new());
        assert!(world.owners.iter().all(|(_, id)| works(id, &first[id])), "seed {seed}");
        random.shuffle(&mut views);
        assert_eq!(choose(&views, &ChosenAddresses::new()), first, "seed {seed}");
        assert_eq!(choose(&views, &first), first, "seed {seed}");
        // Further views, which may spell every address differently, change nothing either.
        views.extend(world.views.values().cloned());
        assert_eq!(choose(&views, &first), first, "seed {seed}");
        // Nor does any one view alone.
        assert_eq!(choose(&views[..1], &first), first, "seed {seed}");
    }
}

#[tokio::test(start_paused = true)]
async fn for_any_healthy_cluster_discovery_settles_and_then_opens_no_connection() {
    for seed in 0..150 {
        let mut random = fastrand::Rng::with_seed(seed);
        let world = World::new(&mut random);
        let random = parking_lot::Mutex::new(random);
        let connections = AtomicUsize::new(0);
        let delay = |is_reached: bool| {
            connections.fetch_add(1, SeqCst);
            // An address that leads nowhere is refused at once, or times out.
            let mut random = random.lock();
            if is_reached || random.bool() { random.u64(1..200) } else { 2000 }
        };
        let question = |address: &Node| {
            let view = world.routes.get(address).map(|id| Arc::clone(&world.views[id]));
            Says(view.clone().ok_or(Cause::new("it is down")), delay(view.is_some()))
        };
        let check = |id: &NodeId, address: &Node| {
            let passes = world.routes.get(address) == Some(id);
            Says(passes.then_some(()).ok_or(Cause::new("it fails")), delay(passes))
        };

        let mut cluster = Cluster::new(&Arc::default());
        let mut in_use = None;
        let mut history = Vec::new();
        for _ in 0..120 {
            let is_wrong = in_use.as_ref().is_some_and(|topology| !world.is_right(topology));
            let health = if is_wrong { Health::Impaired } else { Health::Up };
            let found = cluster.follow(&address(), health, question, check);
            in_use = found.and_then(Result::ok).or(in_use);
            history.push((in_use.clone(), connections.load(SeqCst)));
            sleep(Duration::from_millis(250)).await;
        }
        let (topology, _) = history.last().unwrap();
        assert!(world.is_right(topology.as_ref().unwrap()), "seed {seed}");
        assert!(history[60..].iter().all(|state| Some(state) == history.last()), "seed {seed}");
    }
}

#[test]
fn an_address_is_given_up_once_several_views_no_longer_give_it() {
    let current = ChosenAddresses::from([("a".into(), node("old"))]);
    for (views, expected) in [(vec![view("a")], "a old"), (vec![view("a"), view("a")], "a")] {
        assert_eq!(candidates(&owned_by("a"), &views, &current)["a"], nodes(expected));
    }
}

#[tokio::test(start_paused = true)]
async fn a_primary_is_followed_to_its_new_address_while_hash_slots_keep_moving() {
    let mut primaries = Primaries::default();
    let changed = Arc::default();
    let mut found = None;
    for round in 0..100 {
        let owners: Owners = vec![(0..=round, "a".into()), (round + 1..=16_383, "b".into())];
        let host = if round == 0 { "old" } else { "new" };
        let views = ["old", host].map(|host| {
            let addresses = [("a".into(), node(host)), ("b".into(), node("b"))].into();
            Arc::new(ClusterView { owners: owners.clone(), addresses })
        });
        let check = |_: &NodeId, (host, _): &Node| {
            Says((host == "new").then_some(()).ok_or(Cause::new("it is down")), 1)
        };
        found = primaries.topology(&owners, &views, Health::Impaired, &changed, check);
        sleep(Duration::from_millis(30)).await;
    }
    assert!(
        found == Some(Topology::Cluster(vec![(0..=99, node("new")), (100..=16_383, node("b"))]))
    );
}

#[tokio::test(start_paused = true)]
async fn nodes_that_the_cluster_has_forgotten_have_no_vote() {
    let mut cluster = Cluster::new(&Arc::default());
    cluster.members = members("x y z");
    // The forgotten nodes x, y and z list themselves, and never learn that b takes over from a.
    let has_failed_over = Arc::new(AtomicUsize::new(0));
    struct Asked(bool, Arc<AtomicUsize>);
    impl Question<Arc<ClusterView>> for Asked {
        async fn ask(&mut self) -> Result<Arc<ClusterView>, Cause> {
            Ok(match (self.0, self.1.load(SeqCst)) {
                (true, _) => view_of("a b x y z", "a"),
                (false, 0) => view_of("a b", "a"),
                (false, _) => view_of("a b", "b"),
            })
        }
    }
    for (phase, primary) in [(0, "a"), (1, "b")] {
        has_failed_over.store(phase, SeqCst);
        let mut topology = None;
        for _ in 0..20 {
            let ask = |(host, _): &Node| Asked("xyz".contains(host), Arc::clone(&has_failed_over));
            topology = cluster.follow(&address(), Health::Up, ask, |_, _| Says(Ok(()), 1));
            sleep(Duration::from_millis(250)).await;
        }
        assert!(topology.unwrap().ok() == Some(led_by(primary)), "{primary}");
    }
}
