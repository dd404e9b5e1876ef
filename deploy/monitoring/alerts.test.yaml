# promtool test rules alerts.test.yaml
rule_files: [alerts.yaml]
tests:
  - name: only Tidegate's own errors count as refusals
    interval: 1m
    input_series:
      - series: tidegate_activator_requests_total{service="full", code="200", error="none"}
        values: 0+100x15
      - series: tidegate_activator_requests_total{service="full", code="503", error="queue-full"}
        values: 0+5x15
      - series: tidegate_activator_requests_total{service="buggy", code="503", error="none"}
        values: 0+100x15
      - series: tidegate_activator_requests_total{service="waking", code="503", error="starting"}
        values: 0+100x15
    alert_rule_test:
      - alertname: TidegateRefusesRequests
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, service: full}
            exp_annotations:
              summary: Tidegate itself fails over 1% of the requests for full.
