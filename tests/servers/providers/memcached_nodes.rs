//! One address with several Memcached nodes behind it.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use crate::providers::assert_works;
use crate::providers::imitation::{Fate, answer, imitate_memcached};
use crate::rig::*;
use crate::support::*;

/// A real HAProxy that deals connections out to these ports in turn.
fn haproxy(ports: &[u16]) -> Server {
    let port = free_port();
    let servers: String =
        ports.iter().map(|port| format!("  server n{port} 127.0.0.1:{port}\n")).collect();
    let configuration = format!(
        "global\n  maxconn 200\n  nbthread 1\nlisten cache\n  bind 127.0.0.1:{port}\n  balance roundrobin\n  \
         timeout connect 1m\n  timeout client 1m\n  timeout server 1m\n{servers}"
    );
    let mut proxy = Server::new("haproxy", port, &["-db", "-f", "haproxy.cfg"]);
    std::fs::write(proxy.directory().join("haproxy.cfg"), configuration).unwrap();
    proxy.start();
    proxy
}

fn node_list(version: u32, ports: &[u16]) -> Fate {
    let nodes: Vec<String> =
        ports.iter().map(|port| format!("n{port}.test|127.0.0.1|{port}")).collect();
    let text = format!("{version}\n{}\n", nodes.join(" "));
    Fate::Answer(format!("CONFIG cluster 0 {}\r\n{text}\r\nEND", text.len()))
}

fn has_entries(node: &Memcached) -> bool {
    node.keys().iter().any(|(key, _)| key.contains(":e:"))
}

/// A configuration endpoint, which answers nothing but the list of nodes.
struct Discovery {
    endpoint: Proxy,
    list: Arc<Mutex<(u32, Vec<u16>)>>,
    nodes: [Memcached; 3],
}

impl Discovery {
    fn start(listed: usize) -> Self {
        let nodes = [(); 3].map(|()| Memcached::start());
        let list = Arc::new(Mutex::new((0, Vec::<u16>::new())));
        let current = Arc::clone(&list);
        let endpoint = imitate_memcached(nodes[0].server.port, move |words| {
            if words != ["config", "get", "cluster"] {
                return answer("SERVER_ERROR this is the configuration endpoint");
            }
            let (version, ports) = &*current.lock().unwrap();
            node_list(*version, ports)
        });
        let discovery = Self { endpoint, list, nodes };
        discovery.resize(listed);
        discovery
    }

    fn resize(&self, listed: usize) {
        let (version, ports) = &mut *self.list.lock().unwrap();
        // A provider's new node is empty.
        self.nodes[ports.len()..].iter().for_each(|node| _ = node.run("flush_all"));
        *version += 1;
        *ports = self.nodes[..listed].iter().map(|node| node.server.port).collect();
    }

    fn url(&self) -> String {
        self.endpoint.url_for("memcached")
    }
}

#[tokio::test]
#[ignore = "needs HAProxy: scripts/test --all"]
async fn a_load_balancer_is_refused_unless_it_has_one_node() {
    let nodes = [(); 3].map(|()| Memcached::start());
    let ports = nodes.each_ref().map(|node| node.server.port);
    for count in 1..=3 {
        let proxy = haproxy(&ports[..count]);
        match builder().connect(format!("memcached://127.0.0.1:{}", proxy.port)).await {
            Ok(cache) if count == 1 => assert_works(&cache).await,
            connected => {
                let error = connected.unwrap_err();
                assert!(error.to_string().contains("list each node"), "{error}");
            }
        }
    }
}

#[tokio::test]
#[ignore = "needs HAProxy: scripts/test --all"]
async fn redis_works_behind_haproxy() {
    let redis = Redis::start();
    let proxy = haproxy(&[redis.server.port]);
    assert_caches(&builder().connect(format!("redis://127.0.0.1:{}", proxy.port)).await.unwrap())
        .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_behaviour_suite_on_discovered_nodes() {
    let cluster = Discovery::start(3);
    run_suite(&cluster.url()).await;
    assert!(cluster.nodes.iter().all(has_entries));
}

#[tokio::test]
async fn an_invalidation_holds_while_nodes_come_and_go() {
    let (cluster, origin) = (Discovery::start(1), Origin::new());
    let read_all = async |app: &axum::Router, version: &str| {
        for id in 0..20 {
            assert_eq!(get(app, &format!("/{id}")).await.text(), version, "page {id}");
        }
    };
    // This one learns of each change only when it invalidates.
    let (writer, first) = instance(builder(), &cluster.url(), &origin).await;
    read_all(&first, "v1").await;
    for (listed, old, new) in [(3, "v1", "v2"), (1, "v2", "v3"), (2, "v3", "v4")] {
        cluster.resize(listed);
        let (_reader, app) = instance(builder(), &cluster.url(), &origin).await;
        read_all(&app, old).await;
        origin.write();
        let tags = || (0..20).map(|id| format!("item:{id}"));
        eventually("an invalidation", || async { writer.invalidate_tags(tags()).await.is_ok() })
            .await;
        read_all(&app, new).await;
    }
}

#[tokio::test]
async fn a_node_that_is_named_by_itself_is_used_alone() {
    let (node, other) = (Memcached::start(), free_port());
    let own = Arc::new(Mutex::new(0));
    let port = Arc::clone(&own);
    let endpoint = imitate_memcached(node.server.port, move |words| {
        let text =
            format!("1\na.test|127.0.0.1|{} b.test|127.0.0.1|{other}\n", port.lock().unwrap());
        let list = format!("CONFIG cluster 0 {}\r\n{text}\r\nEND", text.len());
        if words[0] == "config" { Fate::Answer(list) } else { Fate::Pass }
    });
    *own.lock().unwrap() = endpoint.port;
    assert_works(&builder().connect(endpoint.url_for("memcached")).await.unwrap()).await;
}

#[tokio::test]
async fn a_refusal_outlasts_surveys_that_pass_by_luck_or_prove_nothing() {
    #[derive(Clone, Copy, PartialEq)]
    enum Survey {
        Unreachable,
        FindsSeveralNodes,
        Passes,
        IsOutOfMemory,
        LosesItsWitnesses,
    }
    use Survey::*;
    let mut surveys = vec![FindsSeveralNodes, Passes, FindsSeveralNodes, IsOutOfMemory];
    surveys.extend([LosesItsWitnesses; 8]);
    surveys.extend([FindsSeveralNodes; 2]);
    let (node, is_up) = (Memcached::start(), Arc::new(AtomicBool::new(false)));
    let (begun, other_commands) = (Arc::new(AtomicUsize::new(0)), Arc::new(AtomicUsize::new(0)));
    let endpoint = imitate_memcached(node.server.port, {
        let (is_up, begun, other_commands) = (is_up.clone(), begun.clone(), other_commands.clone());
        // The survey's key, and the connection that wrote it. Each connection has a thread.
        let current = Mutex::new((Unreachable, String::new(), std::thread::current().id()));
        move |words| {
            if !words.get(1).is_some_and(|key| key.starts_with("toc:")) {
                return Fate::Pass;
            }
            let (survey, key, writer) = &mut *current.lock().unwrap();
            let (connection, is_surveys) = (std::thread::current().id(), words[1].contains(":w:"));
            if words[0] == "set" && is_surveys && is_up.load(SeqCst) {
                *survey = surveys.get(begun.fetch_add(1, SeqCst)).copied().unwrap_or(Passes);
                (*key, *writer) = (words[1].clone(), connection);
            } else if !is_surveys && begun.load(SeqCst) <= surveys.len() {
                other_commands.fetch_add(1, SeqCst);
            }
            let is_witness = words[1] == *key && connection != *writer;
            match *survey {
                Unreachable if words[0] == "set" => Fate::HangUp,
                IsOutOfMemory if words[0] == "set" => answer("SERVER_ERROR out of memory"),
                FindsSeveralNodes if is_witness => answer("END"),
                LosesItsWitnesses if is_witness => Fate::HangUp,
                _ => Fate::Pass,
            }
        }
    });
    let cache = builder().connect(endpoint.url_for("memcached")).await.unwrap();
    is_up.store(true, SeqCst);
    // In steps, since the surveys together take a good part of one wait's patience.
    for count in 1..=20 {
        let has_begun = || begun.load(SeqCst) >= count || cache.stats().store_available;
        eventually("a survey", || async { has_begun() }).await;
    }
    assert_works(&cache).await;
    assert_eq!(other_commands.load(SeqCst), 0, "it was used while it had several nodes");
}

#[tokio::test]
async fn a_passing_failure_to_list_the_nodes_does_not_hide_the_cluster() {
    let failures: [fn() -> Fate; 2] = [|| answer("SERVER_ERROR busy"), || Fate::HangUp];
    for failure in failures {
        let (own, listed) = (Memcached::start(), Memcached::start());
        let (port, asked) = (listed.server.port, AtomicUsize::new(0));
        let endpoint = imitate_memcached(own.server.port, move |words| match &*words[0] {
            "config" if asked.fetch_add(1, SeqCst) < 2 => failure(),
            "config" => node_list(1, &[port]),
            _ => Fate::Pass,
        });
        assert_works(&builder().connect(endpoint.url_for("memcached")).await.unwrap()).await;
        assert!(has_entries(&listed) && !has_entries(&own));
    }
}

#[tokio::test]
async fn a_server_is_asked_for_its_nodes_again_after_an_outage() {
    let (mut own, listed) = (Memcached::start(), Memcached::start());
    let (port, is_cluster) = (listed.server.port, Arc::new(AtomicBool::new(false)));
    let lists = Arc::clone(&is_cluster);
    let endpoint = imitate_memcached(own.server.port, move |words| {
        if words[0] == "config" && lists.load(SeqCst) { node_list(1, &[port]) } else { Fate::Pass }
    });
    let cache = builder().connect(endpoint.url_for("memcached")).await.unwrap();
    own.server.kill();
    assert!(cache.clear().await.is_err());
    is_cluster.store(true, SeqCst);
    own.server.start();
    assert_works(&cache).await;
    assert!(has_entries(&listed));
}

#[tokio::test]
async fn a_fill_is_not_stored_if_the_nodes_change_during_its_commit() {
    let (cluster, origin) = (Discovery::start(1), Origin::gated());
    let link = Proxy::to(cluster.nodes[0].server.port);
    *cluster.list.lock().unwrap() = (1, vec![link.port]);
    let (cache, app) = instance(builder(), &cluster.url(), &origin).await;
    let request = start(&app, "/1", &[]);
    origin.called(1).await;
    link.hold("get ");
    origin.open();
    eventually("the commit reads its stamps", || async { link.is_holding() }).await;
    *cluster.list.lock().unwrap() = (2, vec![link.port]);
    eventually("it has the new list", || async { cache.invalidate_tag("other").await.is_ok() })
        .await;
    link.release();
    assert_ne!(request.await.unwrap().outcome(), STORED);
    until(&app, "/2", SHARED).await;
}

#[tokio::test]
async fn a_cluster_that_is_made_again_is_adopted_whatever_its_version() {
    let cluster = Discovery::start(1);
    let [first, second, third] = cluster.nodes.each_ref().map(|node| node.server.port);
    *cluster.list.lock().unwrap() = (7, vec![first]);
    let cache = builder().connect(cluster.url()).await.unwrap();
    for (list, node) in [((7, vec![second]), 1), ((1, vec![third]), 2)] {
        *cluster.list.lock().unwrap() = list;
        eventually("an invalidation", || async { cache.clear().await.is_ok() }).await;
        assert_works(&cache).await;
        assert!(has_entries(&cluster.nodes[node]));
    }
}
