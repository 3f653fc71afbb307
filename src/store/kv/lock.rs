//! The fleet's lock in a key-value store. It holds its owner's token, and changes only by a swap.

use std::time::Duration;

use bytes::Bytes;

use super::client::Client;
use super::store::Store;
use crate::Error;
use crate::store::key::Key;
use crate::store::token::Token;
use crate::store::{LOCK_TTL, LockUpdate, UNSHAREABLE_TTL};

/// What a released lock holds, since a swap can't delete.
const FREE: &[u8] = b"free";
/// What it holds while the key's responses can't be shared, so that nobody waits for them.
pub(super) const PASS: &[u8] = b"pass";

pub(super) enum Locking {
    Held,
    Passed,
    Taken(Token),
    /// It changed hands while it was being taken.
    Contended,
}

/// Takes it for `owner`, if there is one, unless another has it who is not `overdue`.
pub(super) async fn take(
    client: &Client<impl Store>,
    key: &Key,
    owner: Option<Token>,
    overdue: Option<Token>,
) -> Result<Locking, Error> {
    let Some(owner) = owner else { return Ok(Locking::Held) };
    let mut held: Option<Bytes> = None;
    for _ in 0..3 {
        if client
            .swap_one(client.names().lock(key), held.as_deref(), owner.as_bytes(), LOCK_TTL)
            .await?
        {
            return Ok(Locking::Held);
        }
        held = client.get_one(client.names().lock(key)).await?;
        match held.as_deref().and_then(Token::parse) {
            Some(holder) if holder != owner && Some(holder) != overdue => {
                return Ok(Locking::Taken(holder));
            }
            None if held.as_deref() == Some(PASS) => return Ok(Locking::Passed),
            _ => {}
        }
    }
    Ok(Locking::Contended)
}

pub(super) async fn owner(client: &Client<impl Store>, key: &Key) -> Result<Option<Token>, Error> {
    Ok(client.get_one(client.names().lock(key)).await?.and_then(|owner| Token::parse(&owner)))
}

/// Does nothing if `owner` has lost the lock.
pub(super) async fn update(
    client: &Client<impl Store>,
    key: &Key,
    owner: Token,
    update: LockUpdate,
) -> Result<(), Error> {
    let (value, ttl) = match update {
        LockUpdate::Renew => (owner.as_bytes(), LOCK_TTL),
        LockUpdate::MarkUnshareable => (PASS, UNSHAREABLE_TTL),
        LockUpdate::Release => return release(client, key, owner.as_bytes()).await,
    };
    client.swap_one(client.names().lock(key), Some(owner.as_bytes()), value, ttl).await.map(drop)
}

/// Frees it, if it still holds `holder`.
pub(super) async fn release(
    client: &Client<impl Store>,
    key: &Key,
    holder: &[u8],
) -> Result<(), Error> {
    client
        .swap_one(client.names().lock(key), Some(holder), FREE, Duration::from_secs(1))
        .await
        .map(drop)
}
