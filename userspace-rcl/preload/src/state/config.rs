//! The settings and the shared page that futexd has given to this process.

use std::ptr;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;

use futexd_link::{Event, Page, Settings, WaitPolicy};

use crate::state::process::PROCESS;
use crate::sys::{glibc, kernel};

/// The cycles assumed for a cache line's round trip between CPUs, and for a wake-up, until futexd has said.
const DEFAULT_ROUND_TRIP: u64 = 300;
const DEFAULT_WAKE_LATENCY: u32 = 30_000;

static CONFIG: OnceLock<Config> = OnceLock::new();

struct Config {
    settings: Settings,
    wait_policy: WaitPolicy,
    page: Option<&'static Page>,
}

/// Stores what start-up has found. Only the first call counts.
pub fn set(settings: Settings, wait_policy: WaitPolicy, page: Option<&'static Page>) {
    let _ = CONFIG.set(Config { settings, wait_policy, page });
}

/// The process's settings. Until [`set`] has run, they say to behave as glibc does.
#[inline(always)]
pub fn settings() -> Settings {
    CONFIG.get().map(|config| config.settings).unwrap_or_default()
}

/// The wait policy that the process was started with.
#[inline(always)]
pub fn wait_policy() -> WaitPolicy {
    CONFIG.get().map(|config| config.wait_policy).unwrap_or_default()
}

/// The cycles that a cache line takes to reach another of the process's CPUs and come back.
#[inline(always)]
pub fn round_trip() -> u64 {
    page()
        .map(|page| page.round_trip.load(Relaxed))
        .filter(|cycles| *cycles != 0)
        .unwrap_or(DEFAULT_ROUND_TRIP)
}

/// The cycles from a wake-up call until the sleeping thread runs.
#[inline(always)]
pub fn wake_latency() -> u64 {
    let known = page().map(|page| page.wake_latency.load(Relaxed));
    known.filter(|cycles| *cycles != 0).unwrap_or(DEFAULT_WAKE_LATENCY).into()
}

/// The page that the process shares with futexd, if there is one.
#[inline(always)]
pub fn page() -> Option<&'static Page> {
    // SAFETY: a page is never unmapped.
    CONFIG.get()?.page.or_else(|| unsafe { PROCESS.managed_page.load(Relaxed).as_ref() })
}

/// Creates the page of a managed process, if it has none yet. It does nothing in any other process.
pub fn create_managed_page() {
    if settings().managed && page().is_none() {
        let page: *const Page = Page::create_managed(kernel::pid()).map_or(ptr::null(), ptr::from_ref);
        let _ = PROCESS.managed_page.compare_exchange(ptr::null_mut(), page.cast_mut(), Relaxed, Relaxed);
    }
}

/// Counts `event` in the shared page.
#[inline(always)]
pub fn count(event: Event) {
    if let Some(page) = page() {
        page.stripe(glibc::tid().unwrap_or(0)).add(event);
    }
}
