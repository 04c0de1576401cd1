//! Prime factors by table, for quotients whose odd part is small.

use arrayvec::ArrayVec;

/// A quotient's odd part stays below this. Rounding to that costs under 1/2048 of a page's share.
pub const FINEST: u32 = 4096;

static LARGEST_PRIME: [u16; FINEST as usize] = {
    let mut table = [1; FINEST as usize];
    let mut prime = 2;
    while prime < table.len() {
        if table[prime] == 1 {
            let mut multiple = prime;
            while multiple < table.len() {
                table[multiple] = prime as u16;
                multiple += prime;
            }
        }
        prime += 1;
    }
    table
};

pub fn odd_part(number: u32) -> u32 {
    number >> number.trailing_zeros()
}

/// The largest prime factor, or 1 for 1.
pub fn largest_prime(quotient: u32) -> u32 {
    u32::from(LARGEST_PRIME[odd_part(quotient) as usize]).max(quotient.min(2))
}

/// The prime factors in rising order, with repeats.
pub fn primes(quotient: u32) -> ArrayVec<u32, 31> {
    let (mut primes, mut odd) = (ArrayVec::new(), odd_part(quotient));
    while odd > 1 {
        let prime = largest_prime(odd);
        primes.push(prime);
        odd /= prime;
    }
    primes.extend((0..quotient.trailing_zeros()).map(|_| 2));
    primes.reverse();
    primes
}
