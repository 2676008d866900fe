apiVersion: v1
kind: ConfigMap
metadata:
  name: posse
  labels:
    app.kubernetes.io/name: posse
data:
  posse.rb: |
    posse['environment'] = 'production'
    # The app's root is the image's working directory.
    posse['require'] = '.'
    # A pool for each CPU of the container's limit.
    posse['processes'] = 'auto'
    # The grace period in deployment.yaml allows for this.
    sidekiq['shutdown_timeout'] = 25
    # Probes come to the pod's address, and not to loopback.
    posse['health_address'] = '0.0.0.0:8092'
    posse['metrics_address'] = '0.0.0.0:8082'
