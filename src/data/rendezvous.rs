//! Rendezvous hashing: a key goes to the option that scores highest for it, so no option's change moves another's keys.
//!
//! Every instance and every version must give the same scores, or callers would move.

use ring::digest;

pub(crate) fn hash(text: &str) -> u64 {
    let digest = digest::digest(&digest::SHA256, text.as_bytes());
    u64::from_be_bytes(digest.as_ref().first_chunk().copied().unwrap_or_default())
}

/// `seed` is the hash of the option's name. The mixing is that of SplitMix64.
pub(crate) fn score(key: u64, seed: u64) -> u64 {
    let mut mixed = key.wrapping_add(seed);
    mixed = (mixed ^ (mixed >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    mixed ^ (mixed >> 31)
}

/// An option wins a share of the keys that is in proportion to its weight.
pub(crate) fn weighted_score(key: u64, seed: u64, weight: f64) -> f64 {
    // Strictly between 0 and 1.
    let uniform = ((score(key, seed) >> 12) as f64 + 0.5) / (1u64 << 52) as f64;
    weight / -uniform.ln()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_scores_are_those_of_the_published_algorithms() {
        assert_eq!(hash("abc"), 0xba78_16bf_8f01_cfea);
        assert_eq!(score(0, 0x9e37_79b9_7f4a_7c15), 0xe220_a839_7b1d_cdaf);
    }

    #[test]
    fn a_weight_wins_its_share_of_the_keys() {
        let wins = |key: &u64| weighted_score(*key, hash("canary"), 5.0) > weighted_score(*key, hash("stable"), 95.0);
        let won = (0..20_000).map(|user| hash(&user.to_string())).filter(wins).count();
        assert!((900..1100).contains(&won), "{won}");
    }
}
