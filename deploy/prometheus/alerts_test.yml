# For `promtool test rules`: no alert fires for a sound proxy, and each fires for its own fault.
rule_files: [alerts.yml]

tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="nearcache", instance="sound"}', values: 1x60}
      - {series: 'nearcache_backend_up{instance="sound"}', values: 1x60}
      - {series: 'nearcache_backend_tracking{instance="sound", state="on"}', values: 1x60}
      - {series: 'nearcache_backend_tracking{instance="sound", state="lost"}', values: 0x60}
      - {series: 'nearcache_backend_errors_total{instance="sound"}', values: 9x60}
      - {series: 'nearcache_backend_latency_seconds_bucket{instance="sound", le="0.001"}', values: 0+100x60}
      - {series: 'nearcache_backend_latency_seconds_bucket{instance="sound", le="+Inf"}', values: 0+100x60}
      - {series: 'nearcache_clients{instance="sound"}', values: 10x60}
      - {series: 'nearcache_max_clients{instance="sound"}', values: 100x60}
      - {series: 'nearcache_rejected_clients_total{instance="sound"}', values: 9x60}
      - {series: 'nearcache_dropped_clients_total{instance="sound"}', values: 9x60}
      - {series: 'nearcache_hits_total{instance="sound"}', values: 0+9000x60}
      - {series: 'nearcache_misses_total{instance="sound"}', values: 0+1000x60}
      - {series: 'nearcache_shadow_hits_total{instance="sound"}', values: 0x60}
      - {series: 'nearcache_verify_mismatches_total{instance="sound"}', values: 9x60}

      - {series: 'nearcache_hits_total{instance="in shadow"}', values: 0x60}
      - {series: 'nearcache_shadow_hits_total{instance="in shadow"}', values: 0+9000x60}
      - {series: 'nearcache_misses_total{instance="in shadow"}', values: 0+10000x60}

      - {series: 'nearcache_hits_total{instance="quiet"}', values: 0x60}
      - {series: 'nearcache_shadow_hits_total{instance="quiet"}', values: 0x60}
      - {series: 'nearcache_misses_total{instance="quiet"}', values: 0+5x60}

      - {series: 'up{job="nearcache", instance="gone"}', values: 0x60}

      - {series: 'nearcache_backend_up{instance="cut off"}', values: 0x60}
      - {series: 'nearcache_backend_tracking{instance="cut off", state="lost"}', values: 1x60}

      - {series: 'nearcache_backend_up{instance="ailing"}', values: 1x60}
      - {series: 'nearcache_backend_tracking{instance="ailing", state="refused"}', values: 1x60}
      - {series: 'nearcache_backend_errors_total{instance="ailing"}', values: 0+5x60}
      - {series: 'nearcache_backend_latency_seconds_bucket{instance="ailing", le="0.1"}', values: 0+50x60}
      - {series: 'nearcache_backend_latency_seconds_bucket{instance="ailing", le="0.5"}', values: 0+100x60}
      - {series: 'nearcache_backend_latency_seconds_bucket{instance="ailing", le="+Inf"}', values: 0+100x60}
      - {series: 'nearcache_clients{instance="ailing"}', values: 100x60}
      - {series: 'nearcache_max_clients{instance="ailing"}', values: 100x60}
      - {series: 'nearcache_rejected_clients_total{instance="ailing"}', values: 0+1x60}
      - {series: 'nearcache_dropped_clients_total{instance="ailing"}', values: 0+1x60}
      - {series: 'nearcache_hits_total{instance="ailing"}', values: 0+1000x60}
      - {series: 'nearcache_misses_total{instance="ailing"}', values: 0+9000x60}
      - {series: 'nearcache_shadow_hits_total{instance="ailing"}', values: 0x60}
      - {series: 'nearcache_verify_mismatches_total{instance="ailing"}', values: 0x44 1x15}
    promql_expr_test:
      - expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 50m
        exp_samples:
          - {labels: '{alertname="NearcacheDown", instance="gone"}', value: 1}
          - {labels: '{alertname="NearcacheBackendDown", instance="cut off"}', value: 1}
          - {labels: '{alertname="NearcacheNotTracking", instance="ailing"}', value: 1}
          - {labels: '{alertname="NearcacheWrongHits", instance="ailing"}', value: 1}
          - {labels: '{alertname="NearcacheBackendErrors", instance="ailing"}', value: 1}
          - {labels: '{alertname="NearcacheBackendSlow", instance="ailing"}', value: 1}
          - {labels: '{alertname="NearcacheClientsNearLimit", instance="ailing"}', value: 1}
          - {labels: '{alertname="NearcacheRejectingClients", instance="ailing"}', value: 1}
          - {labels: '{alertname="NearcacheDroppingClients", instance="ailing"}', value: 1}
          - {labels: '{alertname="NearcacheLowHitRatio", instance="ailing"}', value: 1}
