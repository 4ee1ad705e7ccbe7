//! HTTP on loopback.

use std::convert::Infallible;
use std::net::Ipv4Addr;

use http_body_util::{BodyExt, Full, Limited};
use hyper::body::{Bytes, Incoming};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, StatusCode};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioIo};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::net::TcpListener;

use crate::Result;
use crate::types::Port;

const MAX_BODY_LEN: usize = 16 << 20;

pub(crate) type Response = hyper::Response<Full<Bytes>>;

pub(crate) fn url(port: Port, path: &str) -> String {
    format!("http://{}:{}{path}", Ipv4Addr::LOCALHOST, port.0)
}

pub(crate) fn respond(status: StatusCode, body: impl Into<Bytes>) -> Response {
    let mut response = Response::new(Full::new(body.into()));
    *response.status_mut() = status;
    response
}

async fn read_body(body: Incoming) -> Result<Bytes> {
    Ok(Limited::new(body, MAX_BODY_LEN).collect().await?.to_bytes())
}

/// Port 0 takes any that is free.
pub(crate) async fn listen(port: u16) -> Result<TcpListener> {
    Ok(TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await?)
}

pub(crate) async fn serve<F: Future<Output = Result<Response>> + Send + 'static>(
    listener: TcpListener,
    handle: impl Fn(Request<Bytes>) -> F + Clone + Send + Sync + 'static,
) -> Result<Infallible> {
    let service = service_fn(move |request: Request<Incoming>| {
        let handle = handle.clone();
        async move {
            let (head, body) = request.into_parts();
            let response = match read_body(body).await {
                Ok(body) => handle(Request::from_parts(head, body)).await,
                Err(error) => Ok(respond(StatusCode::BAD_REQUEST, error.to_string())),
            };
            let failed = |error| respond(StatusCode::INTERNAL_SERVER_ERROR, format!("{error}"));
            Ok::<_, Infallible>(response.unwrap_or_else(failed))
        }
    });
    loop {
        let (stream, _) = listener.accept().await?;
        stream.set_nodelay(true)?;
        tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service.clone()));
    }
}

#[derive(Clone)]
pub(crate) struct Client(hyper_util::client::legacy::Client<HttpConnector, Full<Bytes>>);

impl Client {
    pub(crate) fn new() -> Client {
        let mut connector = HttpConnector::new();
        connector.set_nodelay(true);
        Client(hyper_util::client::legacy::Client::builder(TokioExecutor::new()).build(connector))
    }

    /// Any status but 200 is an error.
    pub(crate) async fn send(&self, method: Method, port: Port, path: &str, body: Vec<u8>) -> Result<Bytes> {
        let request = Request::builder().method(method).uri(url(port, path)).body(Full::from(body))?;
        let (head, body) = self.0.request(request).await?.into_parts();
        let body = read_body(body).await?;
        if head.status != StatusCode::OK {
            return Err(format!("{path} gave {}: {}", head.status, String::from_utf8_lossy(&body)).into());
        }
        Ok(body)
    }

    /// A call in MessagePack.
    pub(crate) async fn call<T: DeserializeOwned>(
        &self,
        port: Port,
        path: &str,
        request: &impl Serialize,
    ) -> Result<T> {
        let answer = self.send(Method::POST, port, path, rmp_serde::to_vec(request)?).await?;
        Ok(rmp_serde::from_slice(&answer)?)
    }
}
