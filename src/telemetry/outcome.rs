//! What happened to a request, for `Cache-Status` (RFC 9211), logs and counters.

use std::time::Duration;

use http::HeaderValue;

use crate::Reason;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    /// With the handler time that it saved.
    Hit(Tier, Duration),
    Stale(Staleness),
    /// Another request's fill answered it. An invalidation may have overtaken that fill after this
    /// request arrived.
    Coalesced {
        saved: Duration,
        is_overtaken: bool,
    },
    /// It was looked up, and then the handler ran.
    Miss(Result<Storing, Reason>),
    /// The cache neither served nor filled an entry: the request was passed on, or refused.
    Bypass(Reason),
}

/// Where an entry was found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Tier {
    Memory,
    Near,
    Shared,
}

/// Why a stale entry was served.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Staleness {
    Revalidating,
    Error,
    Tolerated,
    /// It may be fresh, but the store that could tell is down.
    StoreDown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Storing {
    /// In the store, or in the near tier with its commit on the way. That commit may still be refused.
    Stored,
    /// It will be stored if its body ends well.
    Streaming,
    /// The handler answered 304, and the entry was renewed.
    Revalidated,
    /// It is kept in this process until the store is back.
    WhileStoreIsDown,
}

macro_rules! status {
    ($parameters:literal) => {
        const { HeaderValue::from_static(concat!("tower-output-cache; ", $parameters)) }
    };
}

impl Outcome {
    pub(crate) fn cache_status(self) -> HeaderValue {
        let explained = |forward: &str, reason: Reason| {
            HeaderValue::try_from(format!("tower-output-cache; fwd={forward}; detail={reason}"))
                .unwrap_or(status!("fwd=bypass"))
        };
        match self {
            Self::Hit(Tier::Memory, _) => status!("hit; detail=memory"),
            Self::Hit(Tier::Near, _) => status!("hit; detail=near"),
            Self::Hit(Tier::Shared, _) => status!("hit; detail=shared"),
            Self::Stale(Staleness::Revalidating) => status!("hit; detail=stale-while-revalidate"),
            Self::Stale(Staleness::Tolerated) => status!("hit; detail=max-stale"),
            Self::Stale(Staleness::Error) => status!("hit; detail=stale-if-error"),
            Self::Stale(Staleness::StoreDown) => status!("hit; detail=stale-if-store-down"),
            Self::Miss(Ok(Storing::WhileStoreIsDown)) => {
                status!("fwd=miss; stored; detail=store-down")
            }
            Self::Coalesced { .. } => status!("fwd=miss; collapsed"),
            Self::Miss(Ok(Storing::Stored)) => status!("fwd=miss; stored"),
            Self::Miss(Ok(Storing::Streaming)) => status!("fwd=miss; detail=streaming"),
            Self::Miss(Ok(Storing::Revalidated)) => status!("fwd=stale; fwd-status=304; stored"),
            Self::Miss(Err(reason)) => explained("miss", reason),
            Self::Bypass(Reason::Method) => status!("fwd=method; detail=method"),
            Self::Bypass(reason) => explained("bypass", reason),
        }
    }

    /// For a response that the handler gave in shadow mode, where this is what would have happened.
    pub(crate) fn cache_status_in_shadow(self) -> HeaderValue {
        match self {
            Self::Hit(..) | Self::Stale(_) => status!("fwd=bypass; detail=shadow-hit"),
            Self::Coalesced { .. } | Self::Miss(Ok(_)) => status!("fwd=bypass; detail=shadow-miss"),
            Self::Miss(Err(reason)) | Self::Bypass(reason) => Self::Bypass(reason).cache_status(),
        }
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Hit(..) => "hit",
            Self::Stale(_) => "stale",
            Self::Coalesced { .. } => "coalesced",
            Self::Miss(_) => "miss",
            Self::Bypass(_) => "bypass",
        }
    }

    pub(crate) fn reason(self) -> Option<Reason> {
        match self {
            Self::Miss(Err(reason)) | Self::Bypass(reason) => Some(reason),
            _ => None,
        }
    }

    /// Whether an invalidation came while the response was being made.
    pub(crate) fn is_overtaken(self) -> bool {
        matches!(
            self,
            Self::Miss(Err(Reason::Invalidated)) | Self::Coalesced { is_overtaken: true, .. }
        )
    }

    /// Whether the policy's `cache_control` may be sent: it was stored, or only this cache's own
    /// limits kept it out.
    pub(crate) fn may_be_offered_downstream(self) -> bool {
        match self {
            Self::Miss(Err(reason)) => reason.is_own_limit(),
            Self::Bypass(_) => false,
            _ => true,
        }
    }

    /// Whether the policy has seen the whole body before the head goes out, and accepted it.
    pub(crate) fn has_judged_body(self) -> bool {
        match self {
            Self::Miss(Err(reason)) => reason == Reason::StoreError,
            Self::Miss(Ok(Storing::Streaming)) | Self::Bypass(_) => false,
            _ => true,
        }
    }
}
