# The numbers of test_peers.py. The argument is a CSV file of tests.trials.data.trial(60).
suppressMessages({library(mmrm); library(nlme); library(lme4); library(emmeans)})
d <- read.csv(commandArgs(TRUE)[1])
d <- transform(d, id = factor(id), arm = factor(arm), visit = factor(week),
               number = match(week, c(1, 2, 4, 6)), w = exp(base / 3))
out <- list()
by_mmrm <- function(term, ...) mmrm(as.formula(paste("y ~ base + visit * arm +", term)), d, ...)
for (kind in c("us", "toep", "ar1", "cs", "toeph", "ar1h", "csh"))
  out[[kind]] <- logLik(by_mmrm(paste0(kind, "(visit | id)")))
out$sp_exp <- logLik(by_mmrm("sp_exp(week | id)"))
out$strata <- logLik(by_mmrm("us(visit | arm / id)"))
tests <- function(fit) {
  rows <- diag(length(coef(fit)))[grep(":", names(coef(fit))), ]
  c(summary(fit)$coefficients["visit6:armplacebo", 2:3], df_md(fit, rows)$f_stat)
}
us <- by_mmrm("us(visit | id)")
out$satterthwaite <- tests(us)
out$`kenward-roger` <- tests(by_mmrm("us(visit | id)", method = "Kenward-Roger", vcov = "Kenward-Roger-Linear"))
out$cr2 <- tests(by_mmrm("us(visit | id)", vcov = "Empirical-Bias-Reduced"))
out$pairs <- unlist(summary(pairs(emmeans(us, ~ arm | visit)))[4, c("estimate", "SE", "df")])
out$mmrm_aic <- AIC(us)
mean <- y ~ base + visit * arm
by_gls <- function(...) logLik(gls(mean, d, ...))
out$corAR1 <- by_gls(corAR1(form = ~ week | id))
out$corARMA2 <- by_gls(corARMA(form = ~ number | id, p = 2))
out$corARMA3 <- by_gls(corARMA(form = ~ number | id, p = 3))
out$corCAR1 <- by_gls(corCAR1(form = ~ week | id))
out$corExp <- by_gls(corExp(form = ~ week | id))
out$corCompSymm <- by_gls(corCompSymm(form = ~ 1 | id))
out$corSymm <- by_gls(corSymm(form = ~ number | id), varIdent(form = ~ 1 | visit))
by_lme <- function(random = ~ 1 | id, ...) lme(mean, d, random, ...)
out$pdDiag <- logLik(by_lme(list(id = pdDiag(~ week))))
out$varFixed <- logLik(by_lme(weights = varFixed(~ I(1 / w))))
out$varIdent <- logLik(by_lme(weights = varIdent(form = ~ 1 | arm)))
out$sequential <- anova(by_lme())["base", "F-value"]
out$marginal <- anova(by_lme(), type = "marginal")["base", "F-value"]
slopes <- lmer(update(mean, ~ . + (week | id)), d)
out$lmer <- c(logLik(slopes), AIC(slopes), BIC(slopes), sigma(slopes)^2, VarCorr(slopes)$id[2, 2],
              ranef(slopes)$id[1, 1], fitted(slopes)[1], residuals(slopes, scaled = TRUE)[1],
              predict(slopes, d[1, ], re.form = NA))
out$lmer_weights <- logLik(lmer(update(mean, ~ . + (1 | id)), d, weights = w))
for (name in names(out)) cat(sprintf('"%s": [%s],\n', name, paste(signif(out[[name]], 8), collapse = ", ")))
