//! Opening one connection to one server.

use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Client, ConnectionInfo, RedisResult};

use super::errors::hide_password;
use super::scripts;

pub(super) async fn dial(server: ConnectionInfo) -> RedisResult<MultiplexedConnection> {
    let password = server.redis_settings().password().map(str::to_owned);
    let tcp = server.tcp_settings().clone().set_nodelay(true);
    // The deadlines are the engine's.
    let config =
        AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None);
    // `CLIENT SETINFO` is newer than Redis 6.2, and would need a permission of its own.
    let settings = server.redis_settings().clone().set_skip_set_lib_name();
    let client = Client::open(server.set_tcp_settings(tcp).set_redis_settings(settings))?;
    let connection = client.get_multiplexed_async_connection_with_config(&config).await;
    connection.map_err(|error| hide_password(error, password.as_deref()))
}

/// Loads the scripts and returns the server's run id. It may refuse either.
pub(super) async fn introduce(connection: &mut MultiplexedConnection) -> RedisResult<String> {
    let mut pipeline = redis::pipe();
    scripts::load_all(pipeline.ignore_errors().cmd("INFO").arg("server"));
    let answers: Vec<RedisResult<String>> = pipeline.query_async(connection).await?;
    match answers.into_iter().next() {
        Some(Ok(info)) => {
            Ok(info.lines().find_map(|line| line.strip_prefix("run_id:")).unwrap_or("").to_owned())
        }
        Some(Err(error)) if !matches!(error.code(), Some("NOPERM" | "ERR")) => Err(error),
        _ => Ok(String::new()),
    }
}
