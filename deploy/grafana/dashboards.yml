apiVersion: 1
providers:
  - {name: gridrisk, type: file, options: {path: /var/lib/grafana/dashboards}}
