//! The dashboard and its API, over what [`posse_admin`] can see and do.
//!
//! | Module | Is |
//! |---|---|
//! | `guard` | who may ask, and for what |
//! | `visit` | one request: its parameters, its connection to Redis, and how long it may take |
//! | `views`, `actions` | the API's `GET` and `POST` routes |
//! | `pages` | each page, as the blocks of `page`, which one template renders |
//! | [`listen`] | accepting connections, for the supervisor's other ports too |

mod actions;
mod chart;
mod guard;
pub mod listen;
mod page;
mod pages;
mod views;
mod visit;

use std::io;
use std::sync::Arc;

use axum::Router;
use axum::http::header::{CACHE_CONTROL, CONTENT_TYPE};
use axum::response::Redirect;
use axum::routing::get;
use posse_config::{Settings, Web};

use crate::visit::Site;

const ASSETS: [(&str, &str, &str); 3] = [
    ("posse.css", "text/css", include_str!("../assets/posse.css")),
    ("posse.js", "text/javascript", include_str!("../assets/posse.js")),
    ("posse.svg", "image/svg+xml", include_str!("../assets/posse.svg")),
];

/// Opens the port, and serves it on threads of its own, so that no page delays the caller.
///
/// `settings` gives those in force, or `None` while their Redis is not known.
pub fn serve(web: Web, settings: impl Fn() -> Option<Arc<Settings>> + Send + Sync + 'static) -> io::Result<()> {
    let listener = std::net::TcpListener::bind(web.address.as_deref().unwrap_or_default())?;
    listener.set_nonblocking(true)?;
    tracing::info!("serving the dashboard on http://{}{}/", listener.local_addr()?, web.prefix);
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(2).thread_name("posse-web").enable_all().build()?;
    let listener = {
        let _inside = runtime.enter();
        tokio::net::TcpListener::from_std(listener)?
    };
    let routes = routes(Arc::new(Site::new(web, Box::new(settings))));
    std::thread::Builder::new()
        .name("posse-web".into())
        .spawn(move || runtime.block_on(listen::listen(listener, None, routes)))?;
    Ok(())
}

/// Links are relative, so a proxy may also strip a prefix of its own.
fn routes(site: Arc<Site>) -> Router {
    let at = |path: &str| format!("{}/{path}", site.first.prefix);
    let mut routes = Router::new()
        .route(&at(""), get(pages::show))
        .route(&at("{page}"), get(pages::show))
        .route(&at("api/{*name}"), get(views::answer).post(actions::answer));
    for (name, kind, text) in ASSETS {
        routes = routes.route(&at(name), get(([(CONTENT_TYPE, kind), (CACHE_CONTROL, "no-cache")], text)));
    }
    if !site.first.prefix.is_empty() {
        routes = routes.route(&site.first.prefix, get(Redirect::temporary(&at(""))));
    }
    routes.layer(axum::middleware::from_fn_with_state(site.clone(), guard::check)).with_state(site)
}
