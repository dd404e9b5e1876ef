//! What Knative's sidecar does to a request's fields.

use http::{HeaderMap, HeaderValue, header::FORWARDED};
use tidegate_forward::Request;
use tidegate_proto::header;

use crate::marks::Marks;

pub(crate) fn rewrite(request: &mut Request, marks: Marks) {
    let headers = request.headers_mut();
    if marks.x_forwarded
        && headers.get(FORWARDED).is_none_or(HeaderValue::is_empty)
        && let Some(forwarded) = forwarded(headers)
    {
        headers.insert(FORWARDED, forwarded);
    }
    if marks.routing {
        headers.remove(&header::REVISION);
        headers.remove(&header::NAMESPACE);
        if !marks.kubelet_probe
            && let Some(host) = headers.remove(&header::ORIGINAL_HOST).filter(|it| !it.is_empty())
        {
            request.set_host(host);
        }
    }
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
