//! Scores as text.

use super::ApplyError;

const NOT_A_FLOAT: ApplyError = ApplyError::Invalid("value is not a decimal float");

/// Reads the end of a range, which may overflow to infinity.
pub fn parse_bound(text: &[u8]) -> Result<f64, ApplyError> {
    let number = str::from_utf8(text).ok().and_then(|text| text.parse().ok());
    number.filter(|n: &f64| !n.is_nan()).ok_or(NOT_A_FLOAT)
}

/// Reads a score. Like Redis, refuses digits that round to infinity or to zero.
pub fn parse(text: &[u8]) -> Result<f64, ApplyError> {
    let score = parse_bound(text)?;
    let mut mantissa = text.iter().take_while(|byte| !matches!(byte, b'e' | b'E'));
    if (score == 0.0 || score.is_infinite()) && mantissa.any(|byte| matches!(byte, b'1'..=b'9')) {
        return Err(NOT_A_FLOAT);
    }
    Ok(score)
}

/// Appends the shortest text that reads back as the same bits.
pub fn write(out: &mut Vec<u8>, score: f64) {
    let mut buffer = zmij::Buffer::new();
    let text = buffer.format(score);
    out.extend_from_slice(text.strip_suffix(".0").unwrap_or(text).as_bytes());
}
