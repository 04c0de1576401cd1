# Prometheus alert rules for lacecast. LacecastDown expects the scrape job to be named "lacecast".
groups:
  - name: lacecast
    rules:
      - alert: LacecastDown
        expr: up{job="lacecast"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped"
          description: Check the process, and that Prometheus sends a read token if the server has one.

      # Any server of the job may be the one that a transmitter reads. A channel that was never
      # read has no unread_seconds, so the rule asks for a recent read instead of an old one.
      - alert: LacecastChannelUnread
        expr: |
          max by (job, channel) (lacecast_channel_pages) > 0
            unless min by (job, channel) (lacecast_channel_unread_seconds) < 30
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "No transmitter reads channel {{ $labels.channel }}"
          description: The channel has pages, and nothing has polled or streamed it lately. Check its transmitter.

      - alert: LacecastSlotsSkipped
        expr: increase(lacecast_transmitter_skipped_slots_total[5m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "Transmitter {{ $labels.transmitter }} has skipped slots"
          description: Pages may have missed their windows. The transmitter's log names the cause.

      # These two read the file of `receive --status-file NAME.prom`, through node_exporter's textfile collector.
      # A receiver that has died leaves its last file behind, so the first rule fires for it too.
      - alert: LacecastReceiverSilent
        expr: time() - lacecast_receiver_last_packet_timestamp_seconds > 60
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Receiver {{ $labels.receiver }} on {{ $labels.instance }} hears nothing"
          description: Check that the receiver runs, and then its link, its --trust key and the transmitter.

      - alert: LacecastReceiverIncomplete
        expr: lacecast_receiver_complete == 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Receiver {{ $labels.receiver }} on {{ $labels.instance }} lacks files that are on air"
          description: The receiver's log names the overdue files. If a window is over 15 minutes, raise this rule's time.

      - alert: LacecastNotReady
        expr: lacecast_ready == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} refuses changes"
          description: Slots are still served. /readyz gives the reason.

      - alert: LacecastFinalityStalled
        expr: lacecast_final_ahead_seconds < lacecast_lead_seconds / 2
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "Finality on {{ $labels.instance }} is under half its lead"
          description: Slots may go out marked not final. Check the database, or raise --lead.

      - alert: LacecastStoreFailing
        expr: increase(lacecast_store_failures_total[5m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "Database writes failed on {{ $labels.instance }}"
          description: The server's log has the error. Check the disk or the database server.

      - alert: LacecastSlowCommits
        expr: histogram_quantile(0.99, rate(lacecast_commit_duration_seconds_bucket[5m])) > 0.25
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Commits on {{ $labels.instance }} take up to {{ $value | humanizeDuration }}"
          description: A commit that outlasts the lead stalls finality. Check the disk or the database server.

      - alert: LacecastWriteQueueLong
        expr: lacecast_write_queue_depth > 2048
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value }} changes wait on {{ $labels.instance }}"
          description: At 4096 the server refuses more. Send changes in batches.

      - alert: LacecastNearChannelLimit
        expr: lacecast_used >= 0.9 * lacecast_max_channels
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has 10% or less of its channels' slots left"
          description: Pages with short windows may soon be refused; lacecast status shows the shortest that fits. Raise --max-channels, or retire pages.

      - alert: LacecastNoCapacity
        expr: increase(lacecast_registrations_total{outcome="no_capacity"}[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} refused pages for lack of room"
          description: Raise --max-channels or --max-pages, or retire pages.

      - alert: LacecastClockOffset
        expr: abs(lacecast_clock_offset_seconds) > 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The wall clock of {{ $labels.instance }} is {{ $value | humanizeDuration }} from its slot clock"
          description: Slots keep their pace, but the times reported for them are off. Check the host's time service.

      - alert: LacecastServerErrors
        expr: |
          sum by (job, instance) (rate(lacecast_http_request_duration_seconds_count{status=~"5.."}[5m]))
            / sum by (job, instance) (rate(lacecast_http_request_duration_seconds_count[5m])) > 0.01
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value | humanizePercentage }} of the requests to {{ $labels.instance }} fail"
          description: The route and status labels of the request metric show which.
