global:
  scrape_interval: 15s
rule_files: [alerts.yml]
scrape_configs:
  - job_name: surety
    static_configs:
      - targets: ["node1:7421", "node2:7421", "node3:7421"]
