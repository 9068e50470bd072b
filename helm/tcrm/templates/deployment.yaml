apiVersion: apps/v1
kind: Deployment
metadata: {{- include "tcrm.metadata" . | nindent 2 }}
spec:
  {{- if not .Values.autoscaling.enabled }}
  replicas: {{ .Values.replicas }}
  {{- end }}
  progressDeadlineSeconds: {{ add .Values.startupTimeoutSeconds 600 }}
  strategy:
    type: RollingUpdate
    rollingUpdate: {{- toYaml .Values.rollingUpdate | nindent 6 }}
  selector:
    matchLabels: {{- include "tcrm.selector" (list . "server") | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "tcrm.labels" (list . "server") | nindent 8 }}
        {{- with .Values.podLabels }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      annotations:
        # A changed secret then restarts the pods.
        checksum/secret: {{ include (print .Template.BasePath "/secret.yaml") . | sha256sum | quote }}
        {{- with .Values.podAnnotations }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    spec:
      {{- include "tcrm.pod" . | nindent 6 }}
      {{- include "tcrm.placement" . | nindent 6 }}
      terminationGracePeriodSeconds: {{ add .Values.drain.preStopSeconds .Values.drain.timeoutSeconds 5 }}
      containers:
        - name: server
          {{- include "tcrm.container" . | nindent 10 }}
          {{- include "tcrm.compute" (list . .Values.gpu.count) | nindent 10 }}
          args:
            - serve
            {{- with include "tcrm.model" . }}
            - {{ quote . }}
            {{- end }}
            {{- with .Values.model.revision }}
            - {{ printf "--revision=%s" . | quote }}
            {{- end }}
            - --host=0.0.0.0
            - --port=8080
            - --device={{ include "tcrm.devices" (list . .Values.gpu.count) }}
            - --drain-timeout={{ .Values.drain.timeoutSeconds }}
            {{- include "tcrm.flags" (list .Values.flags (list "host" "port" "device" "drain-timeout" "revision" "api-key")) | indent 12 }}
          ports:
            - name: http
              containerPort: 8080
          startupProbe:
            httpGet: {path: /ready, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: {{ div (add .Values.startupTimeoutSeconds 4) 5 }}
          readinessProbe:
            httpGet: {path: /ready, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 3
          # Patient, because the server replaces a dead or hung engine by itself.
          livenessProbe:
            httpGet: {path: /health, port: http}
            periodSeconds: 10
            timeoutSeconds: 10
            failureThreshold: 6
          lifecycle:
            preStop:
              exec:
                command: [sleep, {{ quote .Values.drain.preStopSeconds }}]
          volumeMounts:
            {{- include "tcrm.scratchMounts" . | nindent 12 }}
            {{- if .Values.model.volume }}
            - name: model
              mountPath: /model
              readOnly: true
            {{- end }}
      volumes:
        {{- include "tcrm.scratchVolumes" . | nindent 8 }}
        {{- with .Values.model.volume }}
        - name: model
          {{- toYaml . | nindent 10 }}
        {{- end }}
