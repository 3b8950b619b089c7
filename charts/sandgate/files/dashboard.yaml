# A Grafana dashboard. The chart turns it into JSON.
uid: sandgate
title: Sandgate
schemaVersion: 39
time: {from: now-6h, to: now}
templating:
  list:
    - {name: source, label: Source, type: datasource, query: prometheus}
panels:
  - id: 1
    title: Time to Ready
    type: timeseries
    datasource: {type: prometheus, uid: $source}
    gridPos: {x: 0, "y": 0, w: 12, h: 8}
    fieldConfig: {defaults: {unit: s}}
    targets:
      - refId: A
        expr: histogram_quantile(0.5, sum by (le, start) (rate(sandgate_claim_seconds_bucket[$__rate_interval])))
        legendFormat: "{{start}} p50"
      - refId: B
        expr: histogram_quantile(0.9, sum by (le, start) (rate(sandgate_claim_seconds_bucket[$__rate_interval])))
        legendFormat: "{{start}} p90"
  - id: 2
    title: Pools
    type: timeseries
    datasource: {type: prometheus, uid: $source}
    gridPos: {x: 12, "y": 0, w: 12, h: 8}
    fieldConfig: {defaults: {unit: short}}
    targets:
      - refId: A
        expr: sum by (namespace, template) (sandgate_pool_idle_pods)
        legendFormat: "{{namespace}}/{{template}} idle"
      - refId: B
        expr: sum by (namespace, template) (sandgate_pool_wanted_pods)
        legendFormat: "{{namespace}}/{{template}} wanted"
  - id: 3
    title: Sandboxes
    type: timeseries
    datasource: {type: prometheus, uid: $source}
    gridPos: {x: 0, "y": 8, w: 12, h: 8}
    fieldConfig: {defaults: {unit: short}}
    targets:
      - refId: A
        expr: sum by (reason) (sandgate_sandboxes)
        legendFormat: "{{reason}}"
  - id: 4
    title: FUSE requests
    type: timeseries
    datasource: {type: prometheus, uid: $source}
    gridPos: {x: 12, "y": 8, w: 12, h: 8}
    fieldConfig: {defaults: {unit: reqps}}
    targets:
      - refId: A
        expr: sum by (node) (rate(sandgate_fuse_requests_total[$__rate_interval]))
        legendFormat: "{{node}}"
  - id: 5
    title: Denials
    type: timeseries
    datasource: {type: prometheus, uid: $source}
    gridPos: {x: 0, "y": 16, w: 12, h: 8}
    fieldConfig: {defaults: {unit: ops}}
    targets:
      - refId: A
        expr: sum by (namespace) (rate(sandgate_denials_total[$__rate_interval]))
        legendFormat: "{{namespace}}"
  - id: 6
    title: Publish lag
    type: timeseries
    datasource: {type: prometheus, uid: $source}
    gridPos: {x: 12, "y": 16, w: 12, h: 8}
    fieldConfig: {defaults: {unit: s}}
    targets:
      - refId: A
        expr: max by (node) (sandgate_publish_lag_seconds)
        legendFormat: "{{node}}"
  - id: 7
    title: Cache use
    type: timeseries
    datasource: {type: prometheus, uid: $source}
    gridPos: {x: 0, "y": 24, w: 12, h: 8}
    fieldConfig: {defaults: {unit: percentunit}}
    targets:
      - refId: A
        expr: max by (node) (sandgate_cache_bytes / sandgate_cache_limit_bytes)
        legendFormat: "{{node}}"
  - id: 8
    title: Fullest journal
    type: timeseries
    datasource: {type: prometheus, uid: $source}
    gridPos: {x: 12, "y": 24, w: 12, h: 8}
    fieldConfig: {defaults: {unit: percentunit}}
    targets:
      - refId: A
        expr: max by (node) (sandgate_fullest_journal_bytes / sandgate_journal_limit_bytes)
        legendFormat: "{{node}}"
