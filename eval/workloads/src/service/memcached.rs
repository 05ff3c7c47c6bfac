//! A load for memcached on loopback.

use std::io::{BufRead, BufReader, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::value_parser;

use crate::figures::{Figures, quantile};

const KEYS: usize = 1000;
const DURATION: Duration = Duration::from_secs(1);

/// Clients that each send one request at a time for a second, and check the replies
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The server's port on 127.0.0.1
    #[arg(long)]
    port: u16,
    /// Clients
    #[arg(long, value_parser = value_parser!(u16).range(1..))]
    threads: u16,
    /// The percentage of requests that store
    #[arg(long, value_parser = value_parser!(u8).range(..=100))]
    stores: u8,
    /// Send this many requests a second in all, and count a late request's delay too [default: as many as possible]
    #[arg(long, value_parser = value_parser!(u32).range(1000..))]
    rate: Option<u32>,
}

struct Client(BufReader<TcpStream>);

impl Client {
    fn connect(port: u16) -> Result<Self> {
        let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port))
            .context("cannot reach memcached; check --port")?;
        stream.set_read_timeout(Some(30 * DURATION))?;
        Ok(Self(BufReader::new(stream)))
    }

    /// Sends one `set` or `get`, checks the reply, and returns the seconds that it took.
    fn request(&mut self, key: usize, stores: bool) -> Result<f64> {
        let (request, expected) = match stores {
            true => (format!("set {key} 0 0 64\r\n{key:064}\r\n"), "STORED\r\n".to_owned()),
            false => (format!("get {key}\r\n"), format!("VALUE {key} 0 64\r\n{key:064}\r\nEND\r\n")),
        };
        let (before, mut reply) = (Instant::now(), String::new());
        self.0.get_mut().write_all(request.as_bytes())?;
        while reply != expected {
            ensure!(
                self.0.read_line(&mut reply)? != 0 && expected.starts_with(&reply),
                "wrong result: {reply:?}"
            );
        }
        Ok(before.elapsed().as_secs_f64())
    }
}

pub fn run(args: &Args) -> Result<Figures> {
    let mut first = Client::connect(args.port)?;
    (0..KEYS).try_for_each(|key| first.request(key, true).map(drop))?;
    let started = Instant::now();
    let load = |seed: u16| -> Result<Vec<f64>> {
        let (mut client, mut random) = (Client::connect(args.port)?, fastrand::Rng::with_seed(seed.into()));
        let interval = args.rate.map(|rate| Duration::from_secs(args.threads.into()) / rate);
        let mut due =
            Instant::now() + interval.unwrap_or_default() * u32::from(seed) / u32::from(args.threads);
        let next = || {
            // A slow reply delays the requests behind it, and a real client would have sent those on time.
            let late = interval.map_or(0.0, |interval| {
                let late = due.elapsed().as_secs_f64();
                std::thread::sleep(due.saturating_duration_since(Instant::now()));
                due += interval;
                late
            });
            let mut request =
                || Ok(late + client.request(random.usize(..KEYS), random.u8(..100) < args.stores)?);
            (started.elapsed() < DURATION).then(&mut request)
        };
        std::iter::from_fn(next).collect()
    };
    let times: Vec<Vec<f64>> = std::thread::scope(|scope| {
        let clients: Vec<_> = (0..args.threads).map(|seed| scope.spawn(move || load(seed))).collect();
        clients
            .into_iter()
            .map(|client| client.join().expect("it has no way to panic"))
            .collect::<Result<_>>()
    })?;
    let times: Vec<f64> = times.concat();
    Ok(vec![
        ("throughput", times.len() as f64 / started.elapsed().as_secs_f64()),
        ("p99", 1e6 * quantile(times.iter().copied(), 0.99)),
        ("p99.9", 1e6 * quantile(times, 0.999)),
    ])
}
