# Alert rules for Prometheus. alerts-test.yml tests them.
groups:
  - name: peregrine
    rules:
      - alert: PeregrineProcessDown
        expr: up{job="peregrine"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "A Peregrine process does not answer. Forwarding goes on, on old state, until orphan-seconds has passed."

      - alert: PeregrineSessionDown
        expr: peregrine_session_state != 6 and peregrine_session_stopped == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "The session with {{ $labels.neighbor }} is down. See peregrine show neighbors."

      - alert: PeregrineSessionStopped
        expr: peregrine_session_stopped == 1
        for: 10m
        labels: { severity: info }
        annotations:
          summary: "The session with {{ $labels.neighbor }} is held down, by an operator or by max-prefixes."

      - alert: PeregrineSessionFlapping
        expr: increase(peregrine_session_established_total[15m]) > 3
        labels: { severity: warning }
        annotations:
          summary: "The session with {{ $labels.neighbor }} keeps resetting."

      - alert: PeregrineRoutesLost
        expr: >-
          peregrine_neighbor_routes{kind="accepted"}
          < 0.5 * (max_over_time(peregrine_neighbor_routes{kind="accepted"}[1h]) > 100)
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.neighbor }} has lost over half of its routes within the hour."

      - alert: PeregrineBfdDown
        expr: peregrine_bfd_up == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "BFD with {{ $labels.neighbor }} is down."

      - alert: PeregrineNotConverging
        expr: peregrine_rib_busy_seconds > 300
        labels: { severity: warning }
        annotations:
          summary: "The RIB has not caught up with its neighbors for five minutes."

      - alert: PeregrineRibFull
        expr: increase(peregrine_rib_refused_routes_total[10m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "The RIB is refusing routes. The log names the limit."

      - alert: PeregrineChannelDown
        expr: peregrine_dataplane_channel_connected == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "The dataplane has no control plane, and forwards on old routes."

      - alert: PeregrineChannelLagging
        expr: peregrine_channel_pending_changes > 0 and peregrine_channel_connected == 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "Route changes are waiting for the dataplane."

      # Routes may fill about half of the FIB's memory.
      - alert: PeregrineFibNearlyFull
        expr: >-
          peregrine_fib_prefixes / peregrine_fib_max_prefixes > 0.85
          or peregrine_fib_used_bytes / peregrine_fib_total_bytes > 0.42
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The FIB is over 85% full. Raise the limits in [dataplane], and restart."

      - alert: PeregrineFibFull
        expr: peregrine_fib_refused_routes > 0
        labels: { severity: critical }
        annotations:
          summary: "The FIB has refused routes. Raise the limits in [dataplane], and restart."

      - alert: PeregrinePortDown
        expr: peregrine_port_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Port {{ $labels.port }} is down."

      - alert: PeregrineDroppingPackets
        expr: >-
          sum without (reason) (rate(peregrine_dropped_packets_total{reason!~"blackhole|filter|filter-reject|filter-limit|flowspec.*"}[5m]))
          > 0.05 * (rate(peregrine_port_rx_packets_total[5m]) > 100)
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Over 5% of the packets from {{ $labels.port }} are dropped. See peregrine top."

      - alert: PeregrineFilterLimitExceeded
        expr: rate(peregrine_filter_exceeded_packets_total[2m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Rule {{ $labels.rule }} of filter {{ $labels.filter }} is over its limit. See peregrine show filters."

      - alert: PeregrineRuleMemoryFilling
        expr: peregrine_rule_memory_used_bytes > 0.5 * peregrine_rule_memory_total_bytes
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Rules take over half their memory, so a change may not fit. Raise rule-memory-mib."

      - alert: PeregrineFlooded
        expr: rate(peregrine_protection_limited_packets_total[2m]) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Packets of class {{ $labels.class }} are over their limit. See peregrine show protection."

      - alert: PeregrineSamplesLost
        expr: rate(peregrine_sflow_lost_samples_total[2m]) + rate(peregrine_sflow_send_errors_total[2m]) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "sFlow samples are being lost, so flow totals are too low. See peregrine show status."

      - alert: PeregrineRingOverflow
        expr: >-
          sum without (queue, kind) (rate(peregrine_xsk_ring_errors_total{kind=~"rx_dropped|rx_ring_full"}[5m]))
          > 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The workers cannot keep up with {{ $labels.port }}."

      - alert: PeregrineOwnSpaceHijacked
        expr: increase(peregrine_hijack_alerts_total{kind="own-space"}[15m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "Another AS announces our address space. See peregrine show hijacks."

      - alert: PeregrineFlowspecNotInForce
        expr: >-
          peregrine_flowspec_rules{state="unenforceable"} > 0 or peregrine_dataplane_flowspec_rules{state="left-out"} > 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "Some FlowSpec rules are not in force. See peregrine show flowspec."

      - alert: PeregrineFlowspecRefused
        expr: increase(peregrine_flowspec_refused_rules_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "FlowSpec rules were refused because of a limit. See peregrine show status."

      - alert: PeregrineRpkiSourceDown
        expr: peregrine_rpki_source_up == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "RPKI source {{ $labels.source }} is down. Its data lasts until it expires."
