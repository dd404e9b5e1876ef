//! What Knative's sidecar does to a request's fields.

use http::{HeaderMap, HeaderValue, header::FORWARDED};
use tidegate_forward::Request;
use tidegate_proto::header;

use crate::sidecar::is_set;

pub(crate) fn rewrite(request: &mut Request, is_kubelet_probe: bool) {
    if !is_set(request, &FORWARDED)
        && let Some(forwarded) = forwarded(request.headers())
    {
        request.headers_mut().insert(FORWARDED, forwarded);
    }
    if !is_kubelet_probe
        && is_set(request, &header::ORIGINAL_HOST)
        && let Some(host) = request.headers_mut().remove(&header::ORIGINAL_HOST)
    {
        request.set_host(host);
    }
    request.headers_mut().remove(&header::REVISION);
    request.headers_mut().remove(&header::NAMESPACE);
    request.append_forwarded_for();
}

/// RFC 7239's field, made from the `X-Forwarded-*` ones.
fn forwarded(headers: &HeaderMap) -> Option<HeaderValue> {
    let field = |name| headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default();
    let nodes = field(&header::FORWARDED_FOR).split(',').map(str::trim);
    let mut nodes = nodes.filter(|node| !node.is_empty()).map(|node| match node.contains(':') {
        true => format!("for=\"[{node}]\""),
        false => format!("for={node}"),
    });
    let pair = |key, value: &str| (!value.is_empty()).then(|| format!("{key}={value}"));
    let host = pair("host", field(&header::FORWARDED_HOST));
    let scheme = pair("proto", field(&header::FORWARDED_PROTO));

    let first: Vec<String> = [nodes.next(), host, scheme].into_iter().flatten().collect();
    if first.is_empty() {
        return None;
    }
    nodes.fold(first.join(";"), |list, node| list + ", " + &node).try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn builds_forwarded_from_whichever_parts_there_are() {
        let built = |values: [&str; 3]| {
            let names = [&header::FORWARDED_FOR, &header::FORWARDED_HOST, &header::FORWARDED_PROTO];
            let fields = names.into_iter().cloned().zip(values.map(|v| v.parse().unwrap()));
            forwarded(&fields.collect())
        };
        assert_eq!(
            built(["192.0.2.1 , 2001:db8::1,10.0.0.1", "a.example:80", "https"]).unwrap(),
            "for=192.0.2.1;host=a.example:80;proto=https, for=\"[2001:db8::1]\", for=10.0.0.1"
        );
        assert_eq!(built(["", "", "http"]).unwrap(), "proto=http");
        assert_eq!(built(["", "", ""]), None);
    }
}
