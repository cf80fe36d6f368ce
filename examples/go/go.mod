// `go mod tidy` adds the versions that suit your generated code.
module example.com/update

go 1.19
