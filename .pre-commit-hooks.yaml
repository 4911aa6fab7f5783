- id: modelc-check
  name: modelc check
  description: Prove that each model is structurally nonsingular in every state.
  entry: modelc check --all
  language: python
  files: \.(mo|mop|bmo)$
  # One call for all files, since a model may use classes from the others.
  require_serial: true
