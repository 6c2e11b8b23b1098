version: "2"
run:
  build-tags: [failpoints, privileged]
linters:
  default: standard
  enable: [errorlint, misspell, nolintlint, unconvert, unparam, usetesting, wastedassign]
  exclusions:
    presets: [std-error-handling]
formatters:
  enable: [gofmt]
