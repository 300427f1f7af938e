# The numbers in references.json. studies.py writes the data and runs this.
suppressMessages({library(lmerTest); library(emmeans); library(splines)})
emm_options(lmer.df = "satterthwaite", msg.interaction = FALSE)
set.seed(1)
oats <- read.csv("oats.csv", stringsAsFactors = TRUE)
uneven <- read.csv("uneven.csv", stringsAsFactors = TRUE)
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))

tests <- function(m, type) {
  table <- anova(m, type = type)[, c("F value", "NumDF", "DenDF", "Pr(>F)")]
  lapply(split(table, rownames(table)), function(row) unname(unlist(row)))
}
basics <- function(m) {
  list(llf = as.numeric(logLik(m)), anova3 = tests(m, 3), anova2 = tests(m, 2),
       sd_and_corr = as.data.frame(VarCorr(m))$sdcor)
}
means <- function(grid) {
  table <- as.data.frame(summary(grid))
  unname(as.matrix(table[, ncol(table) - 4:0]))
}
differences <- function(grid) {
  wanted <- c("estimate", "SE", "df", "t.ratio", "p.value", "lower.CL", "upper.CL")
  unname(as.matrix(as.data.frame(summary(grid, infer = TRUE))[, wanted]))
}
out <- list(versions = sapply(c("lme4", "lmerTest", "emmeans"), simplify = FALSE,
                              function(name) format(packageVersion(name))))

m <- lmer(y ~ Variety * factor(nitro) + (1 | Block/Variety), oats, control = tight)
nitro <- emmeans(m, "nitro")
out$oats <- c(basics(m), list(
  means = means(emmeans(m, "Variety")),
  by = means(emmeans(m, "Variety", by = "nitro")),
  tukey = differences(pairs(emmeans(m, "Variety"))),
  tukey_by = differences(pairs(emmeans(m, "Variety", by = "nitro"))),
  holm = differences(pairs(nitro, adjust = "holm")),
  bonferroni = differences(pairs(nitro, adjust = "bonferroni")),
  none = differences(pairs(nitro, adjust = "none")),
  matrix = differences(contrast(nitro, list(a = c(-3, -1, 1, 3), b = c(1, -1, -1, 1)))),
  dunnett = differences(
    contrast(emmeans(m, "nitro", by = "Variety"), "trt.vs.ctrl", adjust = "mvt"))
))

fixed <- c(
  three = "arm * side * w", nested = "arm + arm:side + x",
  cells = "0 + arm * side + arm:x", visits = "arm * factor(visit) + w * age"
)
for (name in names(fixed)) {
  formula <- as.formula(paste("y ~", fixed[name], "+ (x | id)"))
  out[[name]] <- basics(lmer(formula, uneven, control = tight))
}

m <- lmer(y ~ arm * x + side + log(age) + sex + (x | id), uneven, control = tight)
out$slopes <- c(basics(m), list(
  trend = means(emtrends(m, "arm", var = "x")),
  trend_pairs = differences(pairs(emtrends(m, "arm", var = "x"))),
  log_trend = means(emtrends(m, ~1, var = "age", delta.var = 1e-6))
))
at <- list(x = c(-1, 1), arm = c("c", "a"), age = c(30, 40))
for (w in c("equal", "proportional", "outer", "cells")) {
  out$slopes[[w]] <- means(emmeans(m, "arm", weights = w))
  out$slopes[[paste0(w, "_at")]] <- means(
    emmeans(m, "arm", by = "x", weights = w, at = at))
}

m <- lmer(y ~ arm * bs(x, df = 4) + (x | id), uneven, control = tight)
out$spline <- c(basics(m), list(
  means = means(emmeans(m, "arm", by = "x", at = list(x = c(0, 1.25)))),
  trend = means(
    emtrends(m, "arm", var = "x", at = list(x = 1.25), delta.var = -1e-7))
))

m <- lmer(y ~ arm * side + sex + (1 | id), uneven, weights = wt, control = tight)
out$weighted <- c(basics(m), list(
  proportional = means(emmeans(m, "arm", weights = "proportional"))
))

m <- lmer(log(y) ~ Variety + factor(nitro) + (1 | Block/Variety), oats, control = tight)
grid <- emmeans(m, "Variety", type = "response")
ratios <- summary(pairs(grid), infer = TRUE)
out$log <- list(means = means(grid), ratios = unname(as.matrix(
  ratios[, c("ratio", "SE", "df", "t.ratio", "p.value", "lower.CL", "upper.CL")])))
m <- lmer(sqrt(y) ~ Variety + factor(nitro) + (1 | Block/Variety), oats, control = tight)
grid <- emmeans(m, "Variety", type = "response")
out$sqrt <- list(means = means(grid), pairs = differences(pairs(grid)),
                 regridded = differences(pairs(regrid(grid))))

m <- lmer(y ~ Variety + factor(nitro) + (1 | Block/Variety), oats, control = tight)
sided <- function(method, ...) differences(update(
  contrast(emmeans(m, "Variety"), method), ...))
out$oats$larger <- sided("pairwise", adjust = "holm", side = ">", null = -15)
out$oats$smaller <- sided("trt.vs.ctrl", adjust = "mvt", side = "<", null = 12)

# Models with aliased columns. emmeans leaves out combinations that do not occur.
oats$n <- factor(oats$nitro)
m <- lmer(y ~ dose / n + Variety + (1 | Block), oats, control = tight)
out$within <- c(basics(m), list(
  dose = means(emmeans(m, "dose")), nitro = means(emmeans(m, "n")),
  equal = means(emmeans(m, "Variety")),
  proportional = means(emmeans(m, "Variety", weights = "proportional"))
))
m <- lmer(y ~ Variety * factor(nitro) + (1 | Block/Variety), control = tight,
          subset(oats, !(Variety == "Golden Rain" & nitro == 0.2)))
out$empty <- c(basics(m), list(
  means = means(emmeans(m, "nitro")),
  pairs = differences(pairs(emmeans(m, "Variety", by = "nitro"), adjust = "none"))
))
m <- lmer(y ~ factor(visit) + factor(visit):on + w + (x | id), uneven, control = tight)
out$baseline <- c(basics(m), list(visit = means(emmeans(m, "visit"))))
m <- lmer(y ~ arm * side * factor(sex) + arm * x + (1 | id), control = tight,
          subset(uneven, !(arm == "b" & side == "left")))
out$sparse <- basics(m)
cat(jsonlite::toJSON(out, digits = I(8), auto_unbox = TRUE))
