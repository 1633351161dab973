//! `GEOADD`, which is `ZADD` with geohashes for scores.

use super::work::Work;
use super::zset::{Flags, may_have_changed, parse_float};

const MAX_LONGITUDE: f64 = 180.0;
/// Where the Mercator projection is cut off.
const MAX_LATITUDE: f64 = 85.051_128_78;
const CELLS_PER_AXIS: f64 = (1 << 26) as f64;

pub(super) fn capture(work: &mut Work) -> Option<()> {
    let [_, key, rest @ ..] = work.args else {
        return None;
    };
    let (flags, points) = Flags::parse(rest);
    let options = &rest[..rest.len() - points.len()];
    let points = points.as_chunks::<3>().0;
    let score = |[longitude, latitude, _]: &[&[u8]; 3]| {
        Some(geohash(parse_float(longitude)?, parse_float(latitude)?).to_string())
    };
    let scores: Vec<String> = points.iter().map(score).collect::<Option<_>>()?;
    let pairs = scores.iter().zip(points);
    let pairs: Vec<&[u8]> = pairs
        .flat_map(|(score, point)| [score.as_bytes(), point[2]])
        .collect();
    if may_have_changed(work, key, flags, &pairs)? {
        let head = [&[b"ZADD", *key], options].concat();
        work.push_items(&head, &pairs, work.reply.int());
    }
    Some(())
}

/// The cell's two numbers with their bits interleaved, latitude in the even ones.
fn geohash(longitude: f64, latitude: f64) -> u64 {
    let spread = |degrees: f64, max: f64| {
        let cell = u64::from(((degrees + max) / (2.0 * max) * CELLS_PER_AXIS) as u32);
        (0..32).fold(0, |bits, bit| bits | (cell >> bit & 1) << (2 * bit))
    };
    spread(latitude, MAX_LATITUDE) | spread(longitude, MAX_LONGITUDE) << 1
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scores_are_those_of_redis_up_to_the_edges_of_the_map() {
        assert_eq!(geohash(13.361389, 38.115556), 3479099956230698);
        assert_eq!(geohash(-180.0, -MAX_LATITUDE), 0);
        assert_eq!(geohash(180.0, MAX_LATITUDE), 13510798882111488);
    }
}
