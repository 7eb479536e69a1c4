#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| raidkit_fuzz::mapfile(bytes));
