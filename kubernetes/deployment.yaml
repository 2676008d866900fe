apiVersion: apps/v1
kind: Deployment
metadata:
  name: posse
  labels:
    app.kubernetes.io/name: posse
spec:
  replicas: 2
  selector:
    matchLabels:
      app.kubernetes.io/name: posse
  strategy:
    # An old pod goes only once a new one can take jobs, so a release that cannot boot stops nothing.
    rollingUpdate:
      maxSurge: 1
      maxUnavailable: 0
  template:
    metadata:
      labels:
        app.kubernetes.io/name: posse
    spec:
      # 60 seconds of preStop, 25 of shutdown timeout, 20 to hand jobs back, and some to spare.
      terminationGracePeriodSeconds: 120
      automountServiceAccountToken: false
      # A Service named redis would otherwise set REDIS_PORT and the like for the app.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 1000
        runAsGroup: 1000
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: posse
          # Your app's image, with the posse binary in it.
          image: my-app:1.0
          command: [posse, run]
          env:
            - name: POSSE_CONFIG
              value: /etc/posse/posse.rb
          envFrom:
            # REDIS_URL, and the app's other secrets.
            - secretRef:
                name: posse
          ports:
            - name: health
              containerPort: 8092
            - name: metrics
              containerPort: 8082
          # Not /readiness, which fails while Redis is away. A restart would not mend that.
          startupProbe:
            httpGet:
              path: /liveness
              port: health
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 165
          livenessProbe:
            httpGet:
              path: /liveness
              port: health
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 3
          readinessProbe:
            httpGet:
              path: /readiness
              port: health
            periodSeconds: 5
            timeoutSeconds: 5
          lifecycle:
            preStop:
              exec:
                command: [posse, quiet, --drain, --wait, "60"]
          resources:
            requests:
              cpu: "2"
              memory: 2Gi
            limits:
              cpu: "2"
              memory: 2Gi
          securityContext:
            allowPrivilegeEscalation: false
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: settings
              mountPath: /etc/posse
              readOnly: true
      volumes:
        - name: settings
          configMap:
            name: posse
