version: "2"
run:
  build-tags: [failpoints, privileged]
linters:
  default: standard
  enable: [errorlint, misspell, nolintlint, revive, unconvert, unparam, usetesting, wastedassign]
  settings:
    revive: # only that every package and exported name has a comment
      rules:
        - name: package-comments
        - name: exported
          arguments: [disableStutteringCheck]
  exclusions:
    presets: [std-error-handling]
formatters:
  enable: [gofmt]
