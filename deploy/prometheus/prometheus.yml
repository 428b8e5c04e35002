global:
  scrape_interval: 5s
  evaluation_interval: 5s
rule_files: [alerts.yml]
scrape_configs:
  - job_name: gridrisk
    authorization: {credentials_file: /run/secrets/read-token}
    static_configs:
      - targets: ["gridrisk:8750"]
