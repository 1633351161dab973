//! Reads function libraries.

use super::budget::{Budget, Source};
use super::trip::{FetchError, Trip};
use crate::backend::Pipeline;
use crate::resp::Reply;
use crate::shadow::Shadow;

/// Replaces the function libraries of `into`, reading the code of one at a time. False, and no
/// change, if the server does not tell.
pub async fn libraries(
    connection: &mut impl Pipeline,
    into: &mut Shadow,
) -> Result<bool, FetchError> {
    let (source, mut budget) = (Source::default(), Budget::default());
    let mut trip = Trip::new(connection, &source, &mut budget);
    let list = trip.call(&[b"FUNCTION", b"LIST"]).await?;
    let Some(names) = column(&list, "library_name") else {
        return Ok(false);
    };
    let mut codes = Vec::new();
    for name in names {
        let request: [&[u8]; _] = [b"FUNCTION", b"LIST", b"LIBRARYNAME", name, b"WITHCODE"];
        let frame = trip.call(&request).await?;
        let Some(found) = column(&frame, "library_code") else {
            return Ok(false);
        };
        codes.extend(found.into_iter().map(<[u8]>::to_vec));
    }
    let flushed = into.apply(0, &[b"FUNCTION", b"FLUSH"]).is_ok();
    // Names are matched without regard to case, so a library can come twice.
    let mut loads = codes
        .iter()
        .map(|code| into.apply(0, &[b"FUNCTION", b"LOAD", b"REPLACE", code]));
    Ok(flushed && loads.all(|load| load.is_ok()))
}

fn column<'a>(list: &'a [u8], name: &str) -> Option<Vec<&'a [u8]>> {
    let libraries = Reply::new(list).items()?;
    libraries
        .map(|library| library.field(name)?.bytes())
        .collect()
}
