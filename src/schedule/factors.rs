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

/// The prime factors in rising order, as `primes` gives them, but with the table's primes also
/// divided out of a large odd part. Only a product of two primes above the table stays whole.
pub fn primes_by_division(number: u32) -> ArrayVec<u32, 31> {
    let mut found = ArrayVec::<u32, 31>::new();
    let mut rest = number;
    for (prime, largest) in (0..).zip(&LARGEST_PRIME).skip(3).step_by(2) {
        if (odd_part(rest) as usize) < LARGEST_PRIME.len() || prime * prime > rest {
            break;
        }
        while u32::from(*largest) == prime && rest.is_multiple_of(prime) {
            found.push(prime);
            rest /= prime;
        }
    }
    found.extend(primes(rest));
    found.sort_unstable();
    found
}

/// The products of the number's factors, in rising order. There are 1,920 at most.
pub fn divisors(number: u32) -> Vec<u32> {
    let mut divisors = vec![1];
    for repeats in primes_by_division(number).chunk_by(u32::eq) {
        for at in 0..divisors.len() * repeats.len() {
            divisors.push(divisors[at] * repeats[0]);
        }
    }
    divisors.sort_unstable();
    divisors
}
