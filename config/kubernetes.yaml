apiVersion: v1
kind: ConfigMap
metadata:
  name: tom
data:
  gateway.toml: |
    [server]
    listen = "0.0.0.0:8080"
    access_log = "json"

    [mergers.users]
    route = '^/users(/|$)'
    kind = "only"
    adapters.users.host = "http://users:8080"
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: tom
spec:
  replicas: 3
  selector:
    matchLabels: { app: tom }
  template:
    metadata:
      labels: { app: tom }
    spec:
      # The pause before stopping, plus server.drain.
      terminationGracePeriodSeconds: 35
      containers:
        - name: tom
          image: tom # Built from config/Dockerfile; put your registry's name here.
          args: [serve, --config, /etc/tom/gateway.toml, --watch]
          ports:
            - containerPort: 8080
          readinessProbe:
            httpGet: { path: /status, port: 8080 }
          livenessProbe:
            httpGet: { path: /status, port: 8080 }
          lifecycle:
            # Lets the Service stop sending connections before the port closes.
            preStop:
              exec: { command: [sleep, "5"] }
          resources:
            requests: { cpu: 250m, memory: 128Mi }
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
          volumeMounts:
            - { name: config, mountPath: /etc/tom }
      volumes:
        - name: config
          configMap: { name: tom }
---
apiVersion: v1
kind: Service
metadata:
  name: tom
spec:
  selector: { app: tom }
  ports:
    - { port: 80, targetPort: 8080 }
