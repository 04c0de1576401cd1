//! Prime factors by table. An odd part too large for the table counts as one prime, so it becomes a
//! single wide split and no number takes long.

use arrayvec::ArrayVec;

static LARGEST_PRIME: [u16; 4096] = {
    let mut table = [1; 4096];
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
    let odd = odd_part(quotient);
    LARGEST_PRIME
        .get(odd as usize)
        .map_or(odd, |prime| u32::from(*prime))
        .max(quotient.min(2))
}

/// The prime factors in rising order, with repeats.
pub fn primes(quotient: u32) -> ArrayVec<u32, 31> {
    let mut primes = ArrayVec::new();
    let mut odd = odd_part(quotient);
    while odd > 1 {
        let prime = largest_prime(odd);
        primes.push(prime);
        odd /= prime;
    }
    primes.extend((0..quotient.trailing_zeros()).map(|_| 2));
    primes.reverse();
    primes
}
