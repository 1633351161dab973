//! Spells a Lua number as the server does when it is a command's argument.
//!
//! From 7.2 on that is Grisu2 (Loitsch, "Printing Floating-Point Numbers Quickly and Accurately
//! with Integers"). For about one double in a thousand its digits are not the shortest ones, which
//! Rust would print, and a stored string has to match to the byte.

use std::sync::LazyLock;

use super::Server;

/// Whether the server formats with `%.17g`.
pub fn uses_printf(server: Server) -> bool {
    server.version < (7, 2)
}

pub fn write(number: f64, server: Server, out: &mut Vec<u8>) {
    let size = number.abs();
    let is_plain = if uses_printf(server) {
        size < 1e17
    } else {
        size <= (1u64 << 62) as f64
    };
    if is_plain && number.fract() == 0.0 {
        out.extend_from_slice(itoa::Buffer::new().format(number as i64).as_bytes());
        return;
    }
    if number.is_sign_negative() {
        out.push(b'-');
    }
    let text = match size {
        _ if size.is_nan() => "nan".into(),
        f64::INFINITY => "inf".into(),
        _ if uses_printf(server) => like_printf(size),
        _ => like_grisu(size),
    };
    out.extend_from_slice(text.as_bytes());
}

fn like_printf(size: f64) -> String {
    let text = format!("{size:.16e}").replace('.', "");
    let (digits, power) = text.split_once('e').unwrap_or_default();
    let (digits, power) = (digits.trim_end_matches('0'), power.parse().unwrap_or(0));
    if (-4..17).contains(&power) {
        positional(digits, power)
    } else {
        format!("{}e{power:+03}", positional(digits, 0))
    }
}

fn like_grisu(size: f64) -> String {
    let (digits, last_power) = grisu(size);
    let digits = digits.to_string();
    let power = last_power + digits.len() as i32 - 1;
    if (-6..=7).contains(&last_power) || (last_power < 0 && power.abs() < 4) {
        positional(&digits, power)
    } else {
        format!("{}e{power:+}", positional(&digits, 0))
    }
}

/// `digits` without an exponent, when the first of them counts 10^`power`.
fn positional(digits: &str, power: i32) -> String {
    let Ok(power) = usize::try_from(power) else {
        return format!("0.{}{digits}", "0".repeat((-1 - power) as usize));
    };
    match digits.split_at_checked(power + 1) {
        Some((whole, fraction)) if !fraction.is_empty() => format!("{whole}.{fraction}"),
        _ => format!("{digits:0<width$}", width = power + 1),
    }
}

/// 10^`decimal`, as `mantissa` * 2^`binary` rounded to 64 bits.
struct Power {
    decimal: i32,
    mantissa: u64,
    binary: i32,
}

/// Every eighth power of ten from 10^-348, as in the paper.
static POWERS: LazyLock<Vec<Power>> =
    LazyLock::new(|| (-348..=340).step_by(8).map(power_of_ten).collect());

fn power_of_ten(decimal: i32) -> Power {
    // With 124 bits, the errors of 348 steps stay far below the 64 that are kept.
    let (mut wide, mut binary) = (1u128 << 123, -123);
    for _ in 0..decimal.abs() {
        (wide, binary) = if decimal > 0 {
            (wide * 10, binary)
        } else {
            ((wide << 4) / 10, binary - 4)
        };
        let excess = 4 - wide.leading_zeros();
        (wide, binary) = (wide >> excess, binary + excess as i32);
    }
    Power {
        decimal,
        mantissa: ((wide + (1 << 59)) >> 60) as u64,
        binary: binary + 60,
    }
}

/// The digits of a positive, finite number, and the power of ten that the last of them counts.
fn grisu(size: f64) -> (u128, i32) {
    const HIDDEN_BIT: u64 = 1 << 52;
    let (stored, fraction) = ((size.to_bits() >> 52) as i32, size.to_bits() % HIDDEN_BIT);
    let mantissa = fraction + if stored == 0 { 0 } else { HIDDEN_BIT };

    // The number and the midpoints to its neighbours, in quarters of its last place.
    let exact = mantissa * 4;
    let (low, high) = (
        exact - if mantissa == HIDDEN_BIT { 1 } else { 2 },
        exact + 2,
    );
    let shift = high.leading_zeros();
    let binary = stored.max(1) - 1075 - 2 - shift as i32;

    // Scaled so that the whole part has from 4 to 32 bits.
    let index = POWERS.partition_point(|power| binary + power.binary + 64 < -60);
    let power = &POWERS[index];
    let point = -(binary + power.binary + 64);
    let scale =
        |value: u64| (u128::from(value << shift) * u128::from(power.mantissa) + (1 << 63)) >> 64;
    let (low, exact, high) = (scale(low) + 1, scale(exact), scale(high) - 1);

    // Cut `high` off at ever finer units, until what is left is no lower than `low`.
    let (mut rest, mut width, mut above) = (high, high - low, high - exact);
    let (mut digits, mut place, mut unit) = (0, 9, 1_000_000_000u128 << point);
    loop {
        (digits, rest) = (digits * 10 + rest / unit, rest % unit);
        if rest < width || (rest == width && place >= 0) {
            break;
        }
        if place > 0 {
            unit /= 10;
        } else {
            (rest, width, above) = (rest * 10, width * 10, above * 10);
        }
        place -= 1;
    }
    // Then step down for as long as that comes nearer to the number.
    while rest + unit <= width && (rest + unit).abs_diff(above) < rest.abs_diff(above) {
        (digits, rest) = (digits - 1, rest + unit);
    }
    (digits, place - power.decimal)
}
