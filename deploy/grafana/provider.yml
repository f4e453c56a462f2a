apiVersion: 1
providers:
  - name: gridhelm
    type: file
    options: {path: /etc/grafana/dashboards}
