apiVersion: 1
providers:
  - name: aofmirror
    type: file
    options:
      path: /etc/dashboards
