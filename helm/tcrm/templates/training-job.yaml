{{- define "tcrm.trainingPod" -}}
{{- $training := .Values.training -}}
metadata:
  labels:
    {{- include "tcrm.labels" (list . "training") | nindent 4 }}
    {{- with .Values.podLabels }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
  annotations: {{- toYaml .Values.podAnnotations | nindent 4 }}
spec:
  {{- include "tcrm.pod" . | nindent 2 }}
  {{- include "tcrm.placement" . | nindent 2 }}
  restartPolicy: Never
  containers:
    - name: training
      {{- include "tcrm.container" . | nindent 6 }}
      {{- include "tcrm.compute" (list . 1) | nindent 6 }}
      args:
        - train
        - --resume
        - --device={{ include "tcrm.devices" (list . 1) }}
        {{- if or (dig "limits" "cpu" "" .Values.resources) (dig "requests" "cpu" "" .Values.resources) }}
        - --threads=$(TCRM_THREADS)
        {{- end }}
        - {{ required "training.base is required" $training.base | printf "--base=%s" | quote }}
        - {{ required "training.out is required" $training.out | printf "--out=/data/%s" | quote }}
        {{- range $training.data }}
        - {{ printf "--data=/data/%s" . | quote }}
        {{- else }}
        {{- fail "training.data is required" }}
        {{- end }}
        {{- include "tcrm.flags" (list $training.flags (list "resume" "device" "base" "out" "data")) | indent 8 }}
      volumeMounts:
        {{- include "tcrm.scratchMounts" . | nindent 8 }}
        - name: data
          mountPath: /data
  volumes:
    {{- include "tcrm.scratchVolumes" . | nindent 4 }}
    - name: data
      {{- $training.volume | default nil | required "training.volume is required" | toYaml | nindent 6 }}
{{- end -}}

{{- if .Values.training.enabled }}
{{- $pod := include "tcrm.trainingPod" . }}
apiVersion: batch/v1
kind: Job
metadata:
  # A Job cannot be changed, so a changed one gets another name.
  name: {{ include "tcrm.name" . }}-train-{{ sha256sum $pod | trunc 8 }}
  namespace: {{ .Release.Namespace | quote }}
  labels: {{- include "tcrm.labels" (list . "training") | nindent 4 }}
spec:
  backoffLimit: {{ .Values.training.backoffLimit }}
  template: {{- $pod | nindent 4 }}
{{- end }}
