# Prometheus rules for the /metrics of `rpvalidator serve`, scraped as the job "rpvalidator".
groups:
  - name: rpvalidator
    rules:
      - alert: RpkiValidatorDown
        expr: up{job="rpvalidator"} == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer; routers drop its data when their expire timer runs out"

      - alert: RpkiValidatorUnhealthy
        expr: rpvalidator_healthy == 0
        for: 30m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no usable result; /healthz says why"

      # Every problem, except those that another rule here has.
      - alert: RpkiValidatorNeedsAction
        expr: rpvalidator_health_problem{code!~"no-result|expired|stale|clock|no-data|unreadable|failed|unreachable|anchor|ta\\.unusable|watch\\..*"} > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has the problem {{ $labels.code }}; `rpvalidator status` says more"

      - alert: RpkiWatchedRouteInvalid
        expr: rpvalidator_watched_route_danger{code="watch.invalid"} == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.prefix }} from {{ $labels.asn }} is invalid; `rpvalidator watch` says why"

      - alert: RpkiWatchedRouteInDanger
        expr: rpvalidator_watched_route_danger{code!="watch.invalid"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.prefix }} from {{ $labels.asn }} has {{ $labels.code }}; `rpvalidator watch` says why"

      # If --interval or your timer leaves over an hour between syncs, raise this number.
      - alert: RpkiDataAgeing
        expr: rpvalidator_age_seconds > 3600
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The last result of {{ $labels.instance }} is {{ $value | humanizeDuration }} old"

      # The problem lasts from one sync to the next, and is there even with --no-sync.
      # The counter also shows a sync that publishes between its failures.
      - alert: RpkiSyncsFailing
        expr: >-
          max without (code) (rpvalidator_health_problem{code="failed"})
          or max without (outcome) (increase(rpvalidator_syncs_total{outcome="failed"}[10m])) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Syncs on {{ $labels.instance }} keep failing; `rpvalidator history --attempts` or its log says why"

      - alert: RpkiTrustAnchorUnusable
        expr: rpvalidator_trust_anchor_usable == 0
        for: 30m
        labels: {severity: critical}
        annotations:
          summary: "The trust anchor {{ $labels.ta }} is unusable"

      - alert: RpkiVrpsDropped
        expr: rpvalidator_trust_anchor_vrps < 0.9 * max_over_time(rpvalidator_trust_anchor_vrps[6h])
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.ta }} has lost over a tenth of its VRPs; `rpvalidator diff` says why"

      # Some repositories are always failing, so only a large share says anything about this host.
      - alert: RpkiRepositoriesUnreachable
        expr: avg without (uri, transport) (rpvalidator_repository_failed) > 0.5
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot fetch most repositories; check its network"

      - alert: RpkiManifestWarningsRising
        expr: delta(rpvalidator_manifest_warnings[1h]) > 100
        labels: {severity: warning}
        annotations:
          summary: "Many more publication points have warning {{ $labels.letter }}"

      # A server that does not answer says nothing about its routers.
      - alert: RpkiRouterGone
        expr: >-
          (max_over_time(rpvalidator_router_connections[6h]) unless rpvalidator_router_connections)
          and ignoring (address) rpvalidator_rtr_connections
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The router {{ $labels.address }} is no longer connected"

      # A router should ask at least once a refresh interval, which is an hour by default.
      # Until the server has a serial, it has no update to give.
      - alert: RpkiRouterSilent
        expr: >-
          time() - rpvalidator_router_updated_timestamp_seconds > 5400
          and ignoring (address) rpvalidator_rtr_serial
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The router {{ $labels.address }} is connected, but takes no updates"
