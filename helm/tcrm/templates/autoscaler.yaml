{{- if .Values.autoscaling.enabled }}
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata: {{- include "tcrm.metadata" . | nindent 2 }}
spec:
  scaleTargetRef:
    apiVersion: apps/v1
    kind: Deployment
    name: {{ include "tcrm.name" . }}
  {{- with .Values.autoscaling }}
  minReplicas: {{ .minReplicas }}
  maxReplicas: {{ .maxReplicas }}
  metrics:
    - type: Pods
      pods:
        metric:
          name: tcrm_queued_tokens
        target:
          type: AverageValue
          averageValue: {{ int64 .queuedTokensPerPod | quote }}
  behavior:
    scaleDown:
      stabilizationWindowSeconds: {{ .scaleDownAfterSeconds }}
  {{- end }}
{{- end }}
