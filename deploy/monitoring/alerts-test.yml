# promtool test rules alerts-test.yml
# In each case the router "bad" must fire the alert, and the router "good" must not.
rule_files:
  - alerts.yml

tests:
  - interval: 1m
    input_series:
      - series: 'up{job="peregrine",router="good"}'
        values: 1x40
      - series: 'up{job="peregrine",router="bad"}'
        values: 0x40
    alert_rule_test:
      - eval_time: 20m
        alertname: PeregrineProcessDown
        exp_alerts:
          - exp_labels: { router: "bad", job: "peregrine", severity: "critical" }
            exp_annotations:
              summary: "A Peregrine process does not answer. Forwarding goes on, on old state, until orphan-seconds has passed."

  - interval: 1m
    input_series:
      - series: 'peregrine_session_state{router="good",neighbor="192.0.2.2"}'
        values: 1x40
      - series: 'peregrine_session_stopped{router="good",neighbor="192.0.2.2"}'
        values: 1x40
      - series: 'peregrine_session_state{router="bad",neighbor="192.0.2.2"}'
        values: 3x40
      - series: 'peregrine_session_stopped{router="bad",neighbor="192.0.2.2"}'
        values: 0x40
    alert_rule_test:
      - eval_time: 20m
        alertname: PeregrineSessionDown
        exp_alerts:
          - exp_labels: { router: "bad", neighbor: "192.0.2.2", severity: "warning" }
            exp_annotations:
              summary: "The session with 192.0.2.2 is down. See peregrine show neighbors."

  - interval: 1m
    input_series:
      - series: 'peregrine_session_stopped{router="good",neighbor="192.0.2.2"}'
        values: 0x40
      - series: 'peregrine_session_stopped{router="bad",neighbor="192.0.2.2"}'
        values: 1x40
    alert_rule_test:
      - eval_time: 20m
        alertname: PeregrineSessionStopped
        exp_alerts:
          - exp_labels: { router: "bad", neighbor: "192.0.2.2", severity: "info" }
            exp_annotations:
              summary: "The session with 192.0.2.2 is held down, by an operator or by max-prefixes."

  - interval: 1m
    input_series:
      - series: 'peregrine_session_established_total{router="good",neighbor="192.0.2.2"}'
        values: 9x40
      - series: 'peregrine_session_established_total{router="bad",neighbor="192.0.2.2"}'
        values: 0+1x40
    alert_rule_test:
      - eval_time: 20m
        alertname: PeregrineSessionFlapping
        exp_alerts:
          - exp_labels: { router: "bad", neighbor: "192.0.2.2", severity: "warning" }
            exp_annotations:
              summary: "The session with 192.0.2.2 keeps resetting."

  - interval: 1m
    input_series:
      - series: 'peregrine_neighbor_routes{router="good",neighbor="192.0.2.2",kind="accepted"}'
        values: 1000 900x40
      - series: 'peregrine_neighbor_routes{router="bad",neighbor="192.0.2.2",kind="accepted"}'
        values: 1000 400x40
    alert_rule_test:
      - eval_time: 20m
        alertname: PeregrineRoutesLost
        exp_alerts:
          - exp_labels: { router: "bad", neighbor: "192.0.2.2", kind: "accepted", severity: "warning" }
            exp_annotations:
              summary: "192.0.2.2 has lost over half of its routes within the hour."

  - interval: 1m
    input_series:
      - series: 'peregrine_bfd_up{router="good",neighbor="192.0.2.2"}'
        values: 1x40
      - series: 'peregrine_bfd_up{router="bad",neighbor="192.0.2.2"}'
        values: 0x40
    alert_rule_test:
      - eval_time: 20m
        alertname: PeregrineBfdDown
        exp_alerts:
          - exp_labels: { router: "bad", neighbor: "192.0.2.2", severity: "warning" }
            exp_annotations:
              summary: "BFD with 192.0.2.2 is down."

  - interval: 1m
    input_series:
      - series: 'peregrine_rib_busy_seconds{router="good"}'
        values: 2x40
      - series: 'peregrine_rib_busy_seconds{router="bad"}'
        values: 0+60x40
    alert_rule_test:
      - eval_time: 20m
        alertname: PeregrineNotConverging
        exp_alerts:
          - exp_labels: { router: "bad", severity: "warning" }
            exp_annotations:
              summary: "The RIB has not caught up with its neighbors for five minutes."

  - interval: 1m
    input_series:
      - series: 'peregrine_rib_refused_routes_total{router="good"}'
        values: 5x40
      - series: 'peregrine_rib_refused_routes_total{router="bad"}'
        values: 0+5x40
    alert_rule_test:
      - eval_time: 20m
        alertname: PeregrineRibFull
        exp_alerts:
          - exp_labels: { router: "bad", severity: "critical" }
            exp_annotations:
              summary: "The RIB is refusing routes. The log names the limit."

  - interval: 1m
    input_series:
      - series: 'peregrine_dataplane_channel_connected{router="good"}'
        values: 1x40
      - series: 'peregrine_dataplane_channel_connected{router="bad"}'
        values: 0x40
    alert_rule_test:
      - eval_time: 20m
        alertname: PeregrineChannelDown
        exp_alerts:
          - exp_labels: { router: "bad", severity: "critical" }
            exp_annotations:
              summary: "The dataplane has no control plane, and forwards on old routes."

  - interval: 1m
    input_series:
      - series: 'peregrine_channel_pending_changes{router="good"}'
        values: 70x40
      - series: 'peregrine_channel_connected{router="good"}'
        values: 0x40
      - series: 'peregrine_channel_pending_changes{router="bad"}'
        values: 70x40
      - series: 'peregrine_channel_connected{router="bad"}'
        values: 1x40
    alert_rule_test:
      - eval_time: 20m
        alertname: PeregrineChannelLagging
        exp_alerts:
          - exp_labels: { router: "bad", severity: "warning" }
            exp_annotations:
              summary: "Route changes are waiting for the dataplane."

  - interval: 1m
    input_series:
      - series: 'peregrine_fib_prefixes{router="good",family="ipv4"}'
        values: 800x40
      - series: 'peregrine_fib_max_prefixes{router="good",family="ipv4"}'
        values: 1000x40
      - series: 'peregrine_fib_prefixes{router="bad",family="ipv4"}'
        values: 900x40
      - series: 'peregrine_fib_max_prefixes{router="bad",family="ipv4"}'
        values: 1000x40
    alert_rule_test:
      - eval_time: 20m
        alertname: PeregrineFibNearlyFull
        exp_alerts:
          - exp_labels: { router: "bad", family: "ipv4", severity: "warning" }
            exp_annotations:
              summary: "The FIB is over 85% full. Raise the limits in [dataplane], and restart."

  - interval: 1m
    input_series:
      - series: 'peregrine_fib_refused_routes{router="good"}'
        values: 0x40
      - series: 'peregrine_fib_refused_routes{router="bad"}'
        values: 3x40
    alert_rule_test:
      - eval_time: 20m
        alertname: PeregrineFibFull
        exp_alerts:
          - exp_labels: { router: "bad", severity: "critical" }
            exp_annotations:
              summary: "The FIB has refused routes. Raise the limits in [dataplane], and restart."

  - interval: 1m
    input_series:
      - series: 'peregrine_port_up{router="good",port="eth1"}'
        values: 1x40
      - series: 'peregrine_port_up{router="bad",port="eth1"}'
        values: 0x40
    alert_rule_test:
      - eval_time: 20m
        alertname: PeregrinePortDown
        exp_alerts:
          - exp_labels: { router: "bad", port: "eth1", severity: "critical" }
            exp_annotations:
              summary: "Port eth1 is down."

  - interval: 1m
    input_series:
      - series: 'peregrine_dropped_packets_total{reason="no-route",router="good",port="eth1"}'
        values: 0+600x40
      - series: 'peregrine_port_rx_packets_total{router="good",port="eth1"}'
        values: 0+60000x40
      - series: 'peregrine_dropped_packets_total{reason="no-route",router="bad",port="eth1"}'
        values: 0+6000x40
      - series: 'peregrine_port_rx_packets_total{router="bad",port="eth1"}'
        values: 0+60000x40
    alert_rule_test:
      - eval_time: 20m
        alertname: PeregrineDroppingPackets
        exp_alerts:
          - exp_labels: { router: "bad", port: "eth1", severity: "warning" }
            exp_annotations:
              summary: "Over 5% of the packets from eth1 are dropped. See peregrine top."

  - interval: 1m
    input_series:
      - series: 'peregrine_protection_limited_packets_total{router="good",class="arp"}'
        values: 0x17 500x22
      - series: 'peregrine_protection_limited_packets_total{router="bad",class="arp"}'
        values: 0+600x40
    alert_rule_test:
      - eval_time: 20m
        alertname: PeregrineFlooded
        exp_alerts:
          - exp_labels: { router: "bad", class: "arp", severity: "warning" }
            exp_annotations:
              summary: "Packets of class arp are over their limit. See peregrine show protection."

  - interval: 1m
    input_series:
      - series: 'peregrine_sflow_lost_samples_total{router="good"}'
        values: 7x40
      - series: 'peregrine_sflow_send_errors_total{router="good"}'
        values: 0x40
      - series: 'peregrine_sflow_lost_samples_total{router="bad"}'
        values: 0x40
      - series: 'peregrine_sflow_send_errors_total{router="bad"}'
        values: 0+60x40
    alert_rule_test:
      - eval_time: 20m
        alertname: PeregrineSamplesLost
        exp_alerts:
          - exp_labels: { router: "bad", severity: "warning" }
            exp_annotations:
              summary: "sFlow samples are being lost, so flow totals are too low. See peregrine show status."

  - interval: 1m
    input_series:
      - series: 'peregrine_xsk_ring_errors_total{queue="0",kind="rx_ring_full",router="good",port="eth1"}'
        values: 7x40
      - series: 'peregrine_xsk_ring_errors_total{queue="0",kind="rx_ring_full",router="bad",port="eth1"}'
        values: 0+600x40
    alert_rule_test:
      - eval_time: 20m
        alertname: PeregrineRingOverflow
        exp_alerts:
          - exp_labels: { router: "bad", port: "eth1", severity: "warning" }
            exp_annotations:
              summary: "The workers cannot keep up with eth1."

  - interval: 1m
    input_series:
      - series: 'peregrine_filter_exceeded_packets_total{router="good",filter="edge",rule="icmp"}'
        values: 7x40
      - series: 'peregrine_filter_exceeded_packets_total{router="bad",filter="edge",rule="icmp"}'
        values: 0+600x40
      - series: 'peregrine_rule_memory_total_bytes{router="good"}'
        values: 64x40
      - series: 'peregrine_rule_memory_used_bytes{router="good"}'
        values: 20x40
      - series: 'peregrine_rule_memory_total_bytes{router="bad"}'
        values: 64x40
      - series: 'peregrine_rule_memory_used_bytes{router="bad"}'
        values: 40x40
    alert_rule_test:
      - eval_time: 20m
        alertname: PeregrineFilterLimitExceeded
        exp_alerts:
          - exp_labels: { router: "bad", filter: "edge", rule: "icmp", severity: "warning" }
            exp_annotations:
              summary: "Rule icmp of filter edge is over its limit. See peregrine show filters."
      - eval_time: 20m
        alertname: PeregrineRuleMemoryFilling
        exp_alerts:
          - exp_labels: { router: "bad", severity: "warning" }
            exp_annotations:
              summary: "Rules take over half their memory, so a change may not fit. Raise rule-memory-mib."

  - interval: 1m
    input_series:
      - series: 'peregrine_hijack_alerts_total{router="good",kind="own-space"}'
        values: 1x40
      - series: 'peregrine_hijack_alerts_total{router="bad",kind="own-space"}'
        values: 0x10 1x30
    alert_rule_test:
      - eval_time: 20m
        alertname: PeregrineOwnSpaceHijacked
        exp_alerts:
          - exp_labels: { router: "bad", kind: "own-space", severity: "critical" }
            exp_annotations:
              summary: "Another AS announces our address space. See peregrine show hijacks."

  - interval: 1m
    input_series:
      - series: 'peregrine_dataplane_flowspec_rules{router="good",state="in-force"}'
        values: 9x40
      - series: 'peregrine_dataplane_flowspec_rules{router="bad",state="left-out"}'
        values: 1x40
      - series: 'peregrine_flowspec_refused_rules_total{router="good"}'
        values: 5x40
      - series: 'peregrine_flowspec_refused_rules_total{router="bad"}'
        values: 0x10 1x30
    alert_rule_test:
      - eval_time: 20m
        alertname: PeregrineFlowspecNotInForce
        exp_alerts:
          - exp_labels: { router: "bad", state: "left-out", severity: "warning" }
            exp_annotations:
              summary: "Some FlowSpec rules are not in force. See peregrine show flowspec."
      - eval_time: 20m
        alertname: PeregrineFlowspecRefused
        exp_alerts:
          - exp_labels: { router: "bad", severity: "warning" }
            exp_annotations:
              summary: "FlowSpec rules were refused because of a limit. See peregrine show status."

  - interval: 1m
    input_series:
      - series: 'peregrine_rpki_source_up{router="good",source="cache:323"}'
        values: 1x40
      - series: 'peregrine_rpki_source_up{router="bad",source="cache:323"}'
        values: 0x40
    alert_rule_test:
      - eval_time: 20m
        alertname: PeregrineRpkiSourceDown
        exp_alerts:
          - exp_labels: { router: "bad", source: "cache:323", severity: "warning" }
            exp_annotations:
              summary: "RPKI source cache:323 is down. Its data lasts until it expires."
