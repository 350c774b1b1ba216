//! The processor's time-stamp counter, which costs far less to read than some system clocks.

#[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
mod cpu {
    #[cfg(target_arch = "x86")]
    use std::arch::x86::{__cpuid, _rdtsc, CpuidResult};
    #[cfg(target_arch = "x86_64")]
    use std::arch::x86_64::{__cpuid, _rdtsc, CpuidResult};
    use std::sync::LazyLock;

    // CPUID's leaves and bits, from Intel's Software Developer's Manual, volume 2.
    const FEATURES: u32 = 1;
    const EDX_TSC: u32 = 1 << 4;
    const ECX_HYPERVISOR: u32 = 1 << 31;
    const EXTENDED: u32 = 0x8000_0000;
    const POWER: u32 = EXTENDED + 7;
    const EDX_INVARIANT_TSC: u32 = 1 << 8;

    static STEADY: LazyLock<bool> = LazyLock::new(|| has_steady_counter(cpuid));

    #[allow(unused_unsafe, reason = "Rust 1.88 has this function as unsafe")]
    fn cpuid(leaf: u32) -> CpuidResult {
        // SAFETY: Rust's oldest x86 target is the Pentium, which has CPUID. It has no effect.
        unsafe { __cpuid(leaf) }
    }

    fn has_steady_counter(cpuid: impl Fn(u32) -> CpuidResult) -> bool {
        // An unsupported leaf returns another leaf's data, so check the highest leaf of each range
        // first.
        if cpuid(0).eax < FEATURES {
            return false;
        }
        let features = cpuid(FEATURES);
        let invariant = || {
            (POWER..=EXTENDED + 0xffff).contains(&cpuid(EXTENDED).eax)
                && cpuid(POWER).edx & EDX_INVARIANT_TSC != 0
        };
        features.edx & EDX_TSC != 0 && (features.ecx & ECX_HYPERVISOR != 0 || invariant())
    }

    /// Whether there is a counter whose rate does not depend on the processor's speed. A virtual
    /// machine's counter qualifies.
    pub(crate) fn is_steady() -> bool {
        *STEADY
    }

    /// The count, or 0 if there is no steady counter.
    #[inline]
    pub(crate) fn read() -> u64 {
        if !is_steady() {
            return 0;
        }
        // SAFETY: CPUID has shown that the processor has RDTSC, which has no effect.
        unsafe { _rdtsc() }
    }

    #[cfg(test)]
    mod tests {
        use super::*;

        /// A processor that answers `others` in every register of any leaf that is not listed.
        fn is_steady_on(leaves: &[(u32, [u32; 3])], others: u32) -> bool {
            has_steady_counter(|leaf| {
                let listed = leaves.iter().find(|(number, _)| *number == leaf);
                let [eax, ecx, edx] = listed.map_or([others; 3], |(_, registers)| *registers);
                let ebx = 0;
                CpuidResult { eax, ebx, ecx, edx }
            })
        }

        #[test]
        fn only_a_counter_that_is_there_and_keeps_its_rate_is_steady() {
            let basic = (0, [2, 0, 0]);
            let (with, without) = ((1, [0, 0, 0x10]), (1, [0, 0x8000_0000, 0xffff_ffef]));
            let extended = (0x8000_0000, [0x8000_0008, 0, 0]);
            assert!(is_steady_on(&[basic, with, extended], 0x100));
            assert!(is_steady_on(&[basic, (1, [0, 0x8000_0000, 0x10])], 0));
            assert!(!is_steady_on(&[basic, with, extended], 0));
            assert!(!is_steady_on(&[basic, without, extended], 0x100));
            // With no extended leaves, as on a Pentium II, their bits mean nothing.
            assert!(!is_steady_on(&[basic, with], 0x0302_0101));
            assert!(!is_steady_on(&[basic, with], u32::MAX));
            assert!(!is_steady_on(&[(0, [0; 3])], u32::MAX));
        }
    }
}

#[cfg(not(any(target_arch = "x86", target_arch = "x86_64")))]
mod cpu {
    pub(crate) fn is_steady() -> bool {
        false
    }

    pub(crate) fn read() -> u64 {
        0
    }
}

pub(crate) use cpu::{is_steady, read};
