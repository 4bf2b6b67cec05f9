# Answers the requests of r_session.py, a line each, until its input ends.
# The global environment is the estimator's alone, so all of this lives apart from it.
local(envir = new.env(parent = baseenv()), {
  folder <- commandArgs(trailingOnly = TRUE)[1]
  estimator <- NULL
  generator <- NULL

  load_function <- function(source_file, name) {
    source(source_file, chdir = TRUE, encoding = "UTF-8")
    estimator <<- get(name, envir = globalenv(), mode = "function")
    generator <<- RNGkind()
    # Non-convergence is known only by the words of a warning, so these must not be translated.
    Sys.setenv(LANGUAGE = "en")
    bindtextdomain(NULL)  # forgets the translations that were looked up already
    NULL
  }

  # Long vectors travel in a file.
  numbers <- function(first, count) {
    file <- file(file.path(folder, "numbers"), "rb")
    on.exit(close(file))
    seek(file, 8 * first)
    values <- readBin(file, "double", count)
    values[is.nan(values)] <- NA
    values
  }

  # The versions of the packages that are loaded or named, and of all that those import.
  package_versions <- function(named) {
    for (name in unlist(named)) suppressWarnings(requireNamespace(name, quietly = TRUE))
    is_added <- function(name) !identical(utils::packageDescription(name)$Priority, "base")
    packages <- Filter(is_added, sort(loadedNamespaces()))
    versions <- lapply(packages, function(name) unname(getNamespaceVersion(name)))
    names(versions) <- sprintf("R package %s", packages)
    c(list(R = as.character(getRversion())), versions)
  }

  call_function <- function(seed, data, arguments, offered) {
    for (name in setdiff(intersect(names(offered), names(formals(estimator))), names(arguments))) {
      default <- unname(as.list(formals(estimator))[name])
      is_unset <- identical(default, unname(alist(x = ))) || identical(default, list(NULL))
      if (is_unset) arguments[name] <- list(offered[[name]])
    }
    if (!identical(RNGkind(), generator)) suppressWarnings(do.call(RNGkind, as.list(generator)))
    set.seed(seed)
    with_data <- if (length(data) == 1) {
      function(...) estimator(data[[1]], ...)
    } else {
      function(...) estimator(data[[1]], data[[2]], ...)
    }
    do.call(with_data, arguments)
  }

  quoted <- function(text) {
    text <- gsub("[[:cntrl:]]", " ", gsub("([\"\\\\])", "\\\\\\1", enc2utf8(as.character(text))))
    paste0("\"", text, "\"")
  }

  # A vector becomes a list, and whatever has names an object.
  as_json <- function(x) {
    if (is.data.frame(x) && is.null(x[["term"]]) && .row_names_info(x) > 0) x$term <- rownames(x)
    if (isS4(x) && !is.null(dim(x))) x <- as.matrix(x)
    if (is.null(x) || !(is.list(x) || is.atomic(x))) return("null")
    items <- if (is.list(x)) {
      vapply(x, as_json, "")
    } else if (is.numeric(x) || is.logical(x)) {
      sub("Inf", "Infinity", ifelse(is.na(x), "NaN", sprintf("%.17g", as.double(x))))
    } else {
      quoted(x)
    }
    keys <- names(x)
    if (length(x) == 0 || is.null(keys) || anyDuplicated(keys) || !all(nzchar(keys))) {
      return(paste0("[", paste(items, collapse = ","), "]"))
    }
    paste0("{", paste0(quoted(keys), ":", items, collapse = ","), "}")
  }

  requests <- file("stdin", "r")
  while (length(request <- readLines(requests, 1)) > 0) {
    complaints <- character()
    note <- function(warning) {
      complaints <<- union(complaints, conditionMessage(warning))
      invokeRestart("muffleWarning")
    }
    answer <- tryCatch({
      result <- withCallingHandlers(suppressMessages(eval(parse(text = request))), warning = note)
      paste0("{\"result\":", as_json(result), ",\"warnings\":", as_json(as.list(complaints)), "}")
    }, error = function(error) paste0("{\"error\":", quoted(conditionMessage(error)), "}"))
    while (sink.number() > 0) sink()  # or the answer would go to the estimator's file
    writeLines(paste0("\n\001pmt ", answer), useBytes = TRUE)
    flush(stdout())
  }
  unlink(folder, recursive = TRUE)
})
