use std::sync::Arc;

use http::request::Parts;

use crate::CachePolicy;
use crate::policy::rules::Audience;

/// # Who shares a response
///
/// Without one of these, a request with `Authorization`, `Cookie`, `X-Api-Key` or another
/// [credential header](crate::CacheBuilder::credential_header) bypasses the cache.
impl CachePolicy {
    /// Keeps a response for each set of credentials, and marks it `private`. A request with no
    /// credentials bypasses the cache.
    ///
    /// The credentials are the headers named above. **If users are told apart by any other, they
    /// share a response whenever they send the same cookies**, such as one for consent. List that
    /// header, or prefer [`per_user_by`](Self::per_user_by).
    #[doc(alias("private", "session"))]
    pub fn per_user(self) -> Self {
        self.part_of_key("per_user", "", |rules| rules.audience = Audience::PerCredentials)
    }

    /// Keeps a response for each user id, and marks it `private`. `None` bypasses the cache.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use tower_output_cache::CachePolicy;
    /// #[derive(Clone)]
    /// struct User { id: u64 }
    ///
    /// let policy = CachePolicy::ttl(Duration::from_secs(60))
    ///     .per_user_by(|request| request.extensions.get::<User>().map(|user| user.id));
    /// ```
    ///
    /// Take the id from what an authentication layer outside the policy has verified. To
    /// invalidate one user's pages, have the handler return [`CacheTags`](crate::CacheTags).
    pub fn per_user_by<T: ToString>(
        self,
        user: impl Fn(&Parts) -> Option<T> + Send + Sync + 'static,
    ) -> Self {
        let user = Arc::new(move |request: &Parts| user(request).map(|id| id.to_string()));
        self.part_of_key("per_user_by", "", |rules| rules.audience = Audience::PerUser(user))
    }

    /// With [`per_user`](Self::per_user) or [`per_user_by`](Self::per_user_by), lets the requests
    /// that have no credentials and name no user share one entry, in place of bypassing the cache.
    ///
    /// A request whose credentials name nobody, such as an expired token, is not anonymous: it
    /// still bypasses. The shared response is not marked `private`, and its `Vary` names the
    /// credential headers.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use tower_output_cache::CachePolicy;
    /// let policy = CachePolicy::ttl(Duration::from_secs(60)).per_user().share_anonymous();
    /// ```
    pub fn share_anonymous(self) -> Self {
        self.with(|rules| rules.share_anonymous = true)
    }

    /// Shares one response between everyone, whatever credentials they send. Use it only where
    /// the handler's answer doesn't depend on who asks. It can't follow a per-user setting, and adds
    /// nothing to the response: for that, see [`cache_control`](Self::cache_control).
    pub fn public(self) -> Self {
        self.part_of_key("public", "", |rules| {
            if rules.is_per_user() {
                let mistake = "it is both per user and `public()`; remove one";
                rules.mistake.get_or_insert_with(|| mistake.to_owned());
            } else {
                rules.audience = Audience::Public;
            }
        })
    }

    /// Lets a request's `Cache-Control` or `Pragma` have its say: `no-cache`, `no-store`,
    /// `max-age`, `min-fresh`, `max-stale` and `only-if-cached`. Any client can then make the
    /// handler run, so it is off by default.
    pub fn client_directives(self) -> Self {
        self.with(|rules| rules.client_directives = true)
    }
}
