//! Pins the shared page's released layout. A running program keeps its interposer while futexd is upgraded,
//! so these numbers may change only together with the version in the name of a managed process's page.

use std::mem::offset_of;

use futexd_link::profile::{Module, Profile, Row, Site};
use futexd_link::slots::{ThreadSlot, ThreadSlots};
use futexd_link::{AffinityOverride, Counters, Event, GrantedCpus, LockPolicy, Page, ServerPin};

/// Asserts the size of a struct and the offsets of its public fields, in bytes.
macro_rules! assert_layout {
    ($type:ty, $size:literal $(, $field:ident @ $offset:literal)*) => {
        assert_eq!(size_of::<$type>(), $size, stringify!($type));
        $(assert_eq!(offset_of!($type, $field), $offset, stringify!($type.$field));)*
    };
}

#[test]
fn sizes_and_offsets_are_as_released() {
    assert_layout!(Page, 12371072, round_trip @ 8192, server_pin @ 8200, granted_cpus @ 8336, revision @ 8528, wake_latency @ 8532, slots @ 8576, profile @ 3712000);
    assert_layout!(Counters, 128);
    assert_layout!(ServerPin, 136, tid @ 0);
    assert_layout!(GrantedCpus, 192);
    assert_layout!(AffinityOverride, 264);
    assert_layout!(ThreadSlots, 3703424, epoch @ 0);
    assert_layout!(ThreadSlot, 896, tid @ 0, pid @ 4, wait_policy @ 9, waits @ 12, peers @ 16, sites @ 32, affinity @ 544, spin_cycles @ 808, spin_wins @ 816);
    assert_layout!(Profile, 8659008, dropped @ 0, threads @ 8, counting_threads @ 16, lifetimes @ 24, modules @ 8216, locks @ 270400);
    assert_layout!(Module, 1024, key @ 0, path @ 8);
    assert_layout!(Site, 16, module @ 0, offset @ 8);
    assert_layout!(Row, 256, key @ 0, acquisitions @ 8, held @ 16, waited @ 24, misses @ 32, since @ 40, misses_before @ 48, pid @ 56, address @ 64, variable @ 72, caller @ 88, users @ 104);
    assert_eq!(Page::managed_path(7), "/memfd:futexd-page-1-7 (deleted)");
}

#[test]
fn events_and_policies_have_their_released_numbers() {
    use Event::*;
    let events = [
        Loaded,
        ServerStarted,
        OneCpu,
        Unsupported,
        Requested,
        Declined,
        ReturnedForSyscall,
        ReturnedToWait,
        ReturnedForFault,
        ReturnedForTimeout,
        SignalDeferred,
        LockLeftToGlibc,
        LockMoved,
        Spun,
        Slept,
        HandedOver,
    ];
    assert_eq!(events.map(|event| event as usize), std::array::from_fn(|index| index));
    assert_eq!(
        [LockPolicy::None, LockPolicy::Mutexee, LockPolicy::Rcl].map(|policy| policy as u8),
        [0, 1, 2]
    );
}
