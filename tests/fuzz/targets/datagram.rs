#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| lacecast::fuzz::datagram(input));
