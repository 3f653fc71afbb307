//! What can go wrong between the instances and any server.

use std::thread::sleep;
use std::time::Duration;

use crate::checker::TIMEOUT;
use crate::random::Random;
use crate::rig::{Delay, Proxy};
use crate::support::Server;

pub(crate) fn cut(links: &[Proxy], random: &mut Random) {
    for _ in 0..5 {
        links[random.below(links.len())].cut();
        sleep(random.millis(200));
    }
}

pub(crate) fn delay(links: &[Proxy], one_in: u64, longest: Duration, random: &mut Random) {
    for link in links {
        link.delay(Delay::Random { seed: random.next(), one_in, longest });
    }
    sleep(Duration::from_millis(1500));
    links.iter().for_each(|link| link.delay(Delay::None));
}

pub(crate) fn freeze(server: &Server, random: &mut Random) {
    server.signal("STOP");
    sleep(TIMEOUT + random.millis(200));
    server.signal("CONT");
}
