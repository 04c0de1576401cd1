# promtool test rules tests/browser/alerts.test.yml
rule_files: [../../config/alerts.yml]
tests:
  - name: a channel with pages alerts unless some server saw it read lately
    interval: 1m
    input_series:
      # Channel 1 is read on one server of two, 2 was never read, 3 no longer is, and 4 is empty.
      - { series: 'lacecast_channel_pages{instance="a", channel="1"}', values: 5x5 }
      - { series: 'lacecast_channel_pages{instance="b", channel="1"}', values: 5x5 }
      - { series: 'lacecast_channel_pages{instance="a", channel="2"}', values: 5x5 }
      - { series: 'lacecast_channel_pages{instance="a", channel="3"}', values: 5x5 }
      - { series: 'lacecast_channel_pages{instance="a", channel="4"}', values: 0+0x5 }
      - { series: 'lacecast_channel_unread_seconds{instance="a", channel="1"}', values: 0+60x5 }
      - { series: 'lacecast_channel_unread_seconds{instance="b", channel="1"}', values: 0+0x5 }
      - { series: 'lacecast_channel_unread_seconds{instance="a", channel="3"}', values: 0+60x5 }
    promql_expr_test:
      - expr: count by (channel) (ALERTS{alertname="LacecastChannelUnread", alertstate="firing"})
        eval_time: 4m
        exp_samples:
          - { labels: '{channel="2"}', value: 1 }
          - { labels: '{channel="3"}', value: 1 }

  - name: a transmitter alerts while it skips, and not for old skips
    interval: 1m
    input_series:
      - { series: 'lacecast_transmitter_skipped_slots_total{transmitter="now"}', values: 0x8 3x2 }
      - { series: 'lacecast_transmitter_skipped_slots_total{transmitter="once"}', values: 0 7x10 }
    promql_expr_test:
      - expr: count by (transmitter) (ALERTS{alertname="LacecastSlotsSkipped", alertstate="firing"})
        eval_time: 10m
        exp_samples:
          - { labels: '{transmitter="now"}', value: 1 }

  - name: a receiver alerts when it hears nothing or stays incomplete, and not while it catches up
    interval: 1m
    input_series:
      - { series: 'lacecast_receiver_last_packet_timestamp_seconds{receiver="well"}', values: 0+60x20 }
      - { series: 'lacecast_receiver_last_packet_timestamp_seconds{receiver="deaf"}', values: 0+60x5 300x15 }
      - { series: 'lacecast_receiver_complete{receiver="well"}', values: 0+0x9 1 0+0x10 }
      - { series: 'lacecast_receiver_complete{receiver="behind"}', values: 0+0x20 }
    promql_expr_test:
      - expr: count by (alertname, receiver) (ALERTS{alertstate="firing"})
        eval_time: 19m
        exp_samples:
          - { labels: '{alertname="LacecastReceiverSilent", receiver="deaf"}', value: 1 }
          - { labels: '{alertname="LacecastReceiverIncomplete", receiver="behind"}', value: 1 }

  - name: every other rule fires for a sick server, and none for a healthy one
    interval: 1m
    input_series:
      - { series: 'up{job="lacecast", instance="sick"}', values: 0+0x20 }
      - { series: 'up{job="lacecast", instance="well"}', values: 1x20 }
      - { series: 'lacecast_ready{instance="sick"}', values: 0+0x20 }
      - { series: 'lacecast_ready{instance="well"}', values: 1x20 }
      - { series: 'lacecast_lead_seconds{instance="sick"}', values: 0.5x20 }
      - { series: 'lacecast_lead_seconds{instance="well"}', values: 0.5x20 }
      - { series: 'lacecast_final_ahead_seconds{instance="sick"}', values: 0-60x20 }
      - { series: 'lacecast_final_ahead_seconds{instance="well"}', values: 0.5x20 }
      - { series: 'lacecast_store_failures_total{instance="sick"}', values: 0+1x20 }
      - { series: 'lacecast_store_failures_total{instance="well"}', values: 3x20 }
      - { series: 'lacecast_commit_duration_seconds_bucket{instance="sick", le="0.25"}', values: 0+0x20 }
      - { series: 'lacecast_commit_duration_seconds_bucket{instance="sick", le="1"}', values: 0+9x20 }
      - { series: 'lacecast_commit_duration_seconds_bucket{instance="sick", le="+Inf"}', values: 0+9x20 }
      - { series: 'lacecast_commit_duration_seconds_bucket{instance="well", le="0.25"}', values: 0+9x20 }
      - { series: 'lacecast_commit_duration_seconds_bucket{instance="well", le="+Inf"}', values: 0+9x20 }
      - { series: 'lacecast_write_queue_depth{instance="sick"}', values: 4000x20 }
      - { series: 'lacecast_write_queue_depth{instance="well"}', values: 2x20 }
      - { series: 'lacecast_used{instance="sick"}', values: 10x20 }
      - { series: 'lacecast_used{instance="well"}', values: 5x20 }
      - { series: 'lacecast_max_channels{instance="sick"}', values: 10x20 }
      - { series: 'lacecast_max_channels{instance="well"}', values: 10x20 }
      - { series: 'lacecast_registrations_total{instance="sick", outcome="no_capacity"}', values: 0+1x20 }
      - { series: 'lacecast_registrations_total{instance="well", outcome="created"}', values: 0+1x20 }
      - { series: 'lacecast_clock_offset_seconds{instance="sick"}', values: -5x20 }
      - { series: 'lacecast_clock_offset_seconds{instance="well"}', values: 0.01x20 }
      - { series: 'lacecast_http_request_duration_seconds_count{instance="sick", status="503"}', values: 0+9x20 }
      - { series: 'lacecast_http_request_duration_seconds_count{instance="well", status="404"}', values: 0+9x20 }
    promql_expr_test:
      - expr: count by (instance) (ALERTS{alertstate="firing"})
        eval_time: 19m
        exp_samples:
          - { labels: '{instance="sick"}', value: 10 }

  - name: the alert on the channel limit looks at the room that is left
    interval: 1m
    input_series:
      - { series: 'lacecast_max_channels{instance="roomy"}', values: "1x20" }
      - { series: 'lacecast_channels{instance="roomy"}', values: "1x20" }
      - { series: 'lacecast_used{instance="roomy"}', values: "0.3x20" }
      - { series: 'lacecast_max_channels{instance="full"}', values: "70x20" }
      - { series: 'lacecast_used{instance="full"}', values: "64.8x20" }
    alert_rule_test:
      - eval_time: 20m
        alertname: LacecastNearChannelLimit
        exp_alerts:
          - exp_labels: { severity: warning, instance: full }
            exp_annotations:
              summary: full has 10% or less of its channels' slots left
              description: Pages with short windows may soon be refused; lacecast status shows the shortest that fits. Raise --max-channels, or retire pages.
