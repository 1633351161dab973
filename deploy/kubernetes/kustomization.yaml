apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - service.yaml
  - statefulset.yaml
images:
  # Add newName: with the repository that you pushed the image to.
  - name: aofmirror
    newTag: 0.1.0
