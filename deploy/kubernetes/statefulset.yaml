# The proxy takes Redis's usual port. Redis listens on the pod's loopback only, so nothing
# bypasses the log. Both read the secret "redis", whose key is "password".
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: redis
spec:
  serviceName: redis
  replicas: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: aofmirror
      app.kubernetes.io/instance: redis
  template:
    metadata:
      labels:
        app.kubernetes.io/name: aofmirror
        app.kubernetes.io/instance: redis
      annotations:
        kubectl.kubernetes.io/default-container: aofmirror
    spec:
      # The proxy's --shutdown-timeout (10 s) and last fsync, and then Redis's own shutdown.
      terminationGracePeriodSeconds: 60
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        # Otherwise every start would open the private data files to the group.
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile:
          type: RuntimeDefault
      initContainers:
        # A restartable init container starts before the proxy and stops after it.
        - name: redis
          image: redis:8.2
          restartPolicy: Always
          command: [redis-server]
          args:
            - --bind
            - 127.0.0.1
            - --port
            - "6378"
            - --dir
            - /data
            - --appendonly
            - "yes"
            - --maxmemory
            - 1gb
            - --requirepass
            - $(REDISCLI_AUTH)
          env:
            - name: REDISCLI_AUTH
              valueFrom:
                secretKeyRef:
                  name: redis
                  key: password
          resources:
            requests:
              cpu: 500m
              memory: 2Gi
            limits:
              memory: 2Gi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: redis
              mountPath: /data
      containers:
        - name: aofmirror
          image: aofmirror
          args:
            - serve
            - --listen=0.0.0.0:6379
            - --metrics-listen=0.0.0.0:9122
            - --backend=127.0.0.1:6378
            - --backend-password-file=/etc/aofmirror/password
            - --dir=/data
            - --history-max-size=10gb
            - --log-format=json
          ports:
            - name: redis
              containerPort: 6379
            - name: metrics
              containerPort: 9122
          # /healthz answers while the log loads, so a long load needs no startup probe.
          livenessProbe:
            httpGet:
              path: /healthz
              port: metrics
            timeoutSeconds: 5
          readinessProbe:
            httpGet:
              path: /readyz
              port: metrics
            periodSeconds: 2
          # The proxy holds a copy of the dataset, and a rewrite's fork may double it under heavy
          # writes. Allow twice Redis's maxmemory, plus 512Mi for buffers.
          resources:
            requests:
              cpu: 500m
              memory: 2560Mi
            limits:
              memory: 2560Mi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: log
              mountPath: /data
            - name: password
              mountPath: /etc/aofmirror
              readOnly: true
      volumes:
        - name: password
          secret:
            secretName: redis
            defaultMode: 0440
  volumeClaimTemplates:
    - metadata:
        name: redis
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 5Gi
    # --history-max-size, plus four times the dataset for the current log and a rewrite.
    - metadata:
        name: log
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 20Gi
